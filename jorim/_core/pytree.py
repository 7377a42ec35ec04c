"""The base of the library's immutable pytree classes."""

import operator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import is_traced
from jorim._core.export import register_for_export


class Pytree:
    """An object that JAX can trace, whose attributes are set once.

    An attribute that holds arrays, floats or other `Pytree`s is traced. Anything else (shapes,
    strings, functions) is static. That is settled when the attribute is set, so the structure
    survives JAX's habit of putting placeholders in the leaves.
    """

    __slots__ = ("__dict__", "__weakref__", "_flat")  # `_flat` is a cache, and no attribute

    _static: frozenset[str] = frozenset()
    _is_own: ClassVar[bool] = True  # whether the class is this library's, and not a user's
    _is_awaited: ClassVar[bool] = False  # whether a program must end before this may be dropped

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        cls._is_own = cls.__module__.startswith("jorim.")
        # JAX refuses a name twice, and a user's class is defined again whenever its cell is run.
        if cls._is_own:
            register_for_export(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: cannot set {name!r}")
        leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Pytree))
        if leaves and not any(isinstance(leaf, _TRACED) for leaf in leaves):
            vars(self)["_static"] = self._static | {name}
        vars(self)[name] = value
        object.__setattr__(self, "_flat", None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: cannot delete {name!r}")

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        names = sorted(vars(self).keys() - self._static - {"_static"})
        static = tuple((name, vars(self)[name]) for name in sorted(self._static))
        children = [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in names]
        return children, (tuple(names), static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        names, static = structure
        self = object.__new__(cls)
        vars(self).update(zip(names, children, strict=True))
        vars(self).update(static, _static=frozenset(dict(static)))
        return self

    def _replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed, unchecked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy


_TRACED = (jax.Array, np.ndarray, np.inexact, float, complex, Pytree)


class Flat:
    """A `Pytree`'s leaves and structure, as an argument of `jit`, which receives the `Pytree`.

    JAX would otherwise call Python for each node of the tree, in every call. That takes many times
    as long as the product with one frame.
    """

    def __init__(self, parts: tuple[list[Any], Any], is_awaited: bool) -> None:
        self.parts, self.is_awaited = parts, is_awaited


jax.tree_util.register_pytree_node(
    Flat, operator.attrgetter("parts"), lambda structure, leaves: structure.unflatten(leaves)
)


def flattened(tree: Pytree) -> Flat:
    """`tree` as a `Flat`, which it keeps unless a user could change some node, such as a list."""
    if (flat := getattr(tree, "_flat", None)) is not None:
        return flat
    fixed, awaited = [], []

    def note(node: Any) -> bool:
        own = isinstance(node, Pytree) and node._is_own
        fixed.append(own or node is None or isinstance(node, tuple))
        awaited.append(own and node._is_awaited)
        return False

    leaves, _ = (flat := Flat(jax.tree.flatten(tree, is_leaf=note), any(awaited))).parts
    if sum(fixed) + len(leaves) == len(fixed):
        object.__setattr__(tree, "_flat", flat)
    return flat


def describe(kind: str, **fields: Any) -> str:
    """`kind(name=value, ...)`, with a shape standing for each array and unset fields left out."""

    def brief(value: Any) -> str:
        if not isinstance(value, Array | np.ndarray):
            return str(value)
        if value.ndim or is_traced(value):
            return str(jnp.shape(value)) if value.ndim else "traced"
        return f"{value.item():.6g}"

    parts = (f"{name}={brief(value)}" for name, value in fields.items() if value is not None)
    return f"{kind}({', '.join(parts)})"
