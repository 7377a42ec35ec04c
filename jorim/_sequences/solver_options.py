"""The `solver` of `sweep` and `track`, as an argument that compiled programs can be reused for.

Two `functools.partial` objects are never equal, so as a static argument each new one would compile
a new program. Here a partial is taken apart: its arrays are traced, and the rest compares by value.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jorim._core.arrays import is_traced
from jorim._core.pytree import Pytree
from jorim._risk.solution import Solution


class BoundSolver(Pytree):
    """A solver with its options, as a pytree."""

    def __init__(self, solver: Callable[..., Solution]) -> None:
        if not callable(solver):
            raise TypeError(f"solver must be a function, got {type(solver).__name__}")
        bound = solver if type(solver) is functools.partial else functools.partial(solver)
        leaves, structure = jax.tree.flatten((bound.args, bound.keywords))
        self.arrays = [leaf if _is_data(leaf) else None for leaf in leaves]
        constants = [None if _is_data(leaf) else leaf for leaf in leaves]
        self.static = _Static(solver, bound.func, structure, constants)

    def __call__(self, *args: Any, **kwargs: Any) -> Solution:
        pairs = zip(self.arrays, self.static.constants, strict=True)
        first, options = self.static.structure.unflatten(c if a is None else a for a, c in pairs)
        return self.static.function(*first, *args, **options | kwargs)


def _is_data(leaf: Any) -> bool:
    """Whether to trace it. A single number is not, since it may choose the method or a shape."""
    if isinstance(leaf, jax.Array):
        return is_traced(leaf) or leaf.size > 1 or not _is_numeric(leaf)  # the last is a random key
    return type(leaf) is np.ndarray and leaf.size > 1 and _is_numeric(leaf)


def _is_numeric(array: Any) -> bool:
    return isinstance(array.dtype, np.dtype) and array.dtype.kind in "biufc"


class _Static:
    """All but the traced arrays. An option that cannot be hashed ties it to the one `solver`."""

    def __init__(self, solver: Any, function: Any, structure: Any, constants: list[Any]) -> None:
        self.function, self.structure, self.constants = function, structure, constants
        self.key: Hashable = function, structure, tuple(map(_by_value, constants))
        try:
            hash(self.key)
        except TypeError:
            self.key = solver

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def _by_value(constant: Any) -> Any:
    """With its type, since 1, 1.0 and True are equal but are not checked alike."""
    if isinstance(constant, jax.Array | np.ndarray) and constant.size == 1:
        return constant.dtype, constant.shape, jax.device_get(constant).item()
    return type(constant), constant
