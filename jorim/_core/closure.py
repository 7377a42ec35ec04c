"""Closure conversion: a function as a pytree, with the arrays that it closes over as leaves.

The rest of the function is its jaxpr, which is static and compares by content. So compiled code is
reused for a new closure that does the same operations on other arrays.
"""

import pickle
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jorim._core.arrays import is_traced
from jorim._core.pytree import Pytree
from jorim._core.sharding import evaluate, outside_explicit_mesh

_ORDERS = 2
"""Custom derivative rules count as the same if they give the same derivatives up to this order.

A rule may call its own function, so there is no last order to stop at.
"""


class Closure(Pytree):
    """`function`, traced for one type of argument.

    Its arrays can be traced and batched, and reach compiled code as arguments. As constants they
    would slow compilation down. It can be pickled only with `keep`, which keeps `function` alive.
    """

    def __init__(
        self, function: Callable[[Any], Any], argument: Any, *, keep: bool = False
    ) -> None:
        # The lambda is new each time, so JAX cannot return a trace with outdated values in it.
        # A matrix product takes its precision when it is traced.
        with outside_explicit_mesh(), jax.default_matmul_precision("highest"):
            traced, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(argument)
        jaxpr: Any = getattr(traced, "jaxpr", traced)
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        source = (function, argument) if keep and not is_traced(traced.consts) else None
        self.program = _Program(jaxpr, jax.tree.structure(result), source)
        self.values = [jnp.asarray(value) for value in traced.consts]

    @property
    def result(self) -> Any:
        """What the function returns, with shapes and types in place of arrays."""
        avals = [atom.aval for atom in self.program.jaxpr.outvars]
        return self.program.structure.unflatten(
            jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals
        )

    def __call__(self, argument: Any) -> Any:
        jaxpr = self.program.jaxpr
        pairs = zip([*self.values, *jax.tree.leaves(argument)], jaxpr.invars, strict=True)
        inputs = [v if v.dtype == var.aval.dtype else v.astype(var.aval.dtype) for v, var in pairs]
        return self.program.structure.unflatten(evaluate(jaxpr, inputs))


class _Program:
    """A jaxpr that compares by content, so that a new closure of old code is not compiled again."""

    def __init__(self, jaxpr: Any, structure: Any, source: Any) -> None:
        self.jaxpr, self.structure, self.source = jaxpr, structure, source
        self.fingerprint = _fingerprint(jaxpr, _ORDERS), structure
        self.hash = hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return self.hash

    def __deepcopy__(self, memo: Any) -> "_Program":
        return self  # it never changes

    def __reduce__(self) -> Any:
        """A jaxpr cannot be pickled, so its function is, and is traced again when it is loaded."""
        if self.source is None:
            raise pickle.PicklingError(
                "cannot pickle an operator whose function closed over traced values: "
                "call from_function outside jit, vmap and grad"
            )
        if _retraced(*self.source) != self:
            raise pickle.PicklingError(
                f"cannot pickle the operator of {self.source[0]!r}, which no longer computes what "
                "it did when it was given to from_function"
            )
        return _retraced, self.source


def _retraced(function: Callable[[Any], Any], argument: Any) -> _Program:
    return Closure(function, argument, keep=True).program


class _Same:
    """Equal only for the same object, which it keeps alive so that its `id` is not used again."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _fingerprint(value: Any, orders: int | None) -> Any:
    """A value that is equal for two jaxprs only if they compute the same thing.

    Custom derivative rules are followed for so many `orders`, or compared by identity if None.
    """
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(part, orders) for part in value)
    if not hasattr(value, "eqns"):
        return value if isinstance(value, Hashable) else _Same(value)
    # Older versions of JAX wrap a jaxpr that has constants; newer ones attach them to it.
    constants, value = getattr(value, "consts", ()), getattr(value, "jaxpr", value)
    numbers: dict[Any, int] = {}

    def names(atoms: Any) -> Any:
        return tuple(
            (atom.aval, np.asarray(atom.val).tobytes())
            if isinstance(atom, Literal)
            else (atom.aval, numbers.setdefault(atom, len(numbers)))
            for atom in atoms
        )

    inputs = names(value.constvars), names(value.invars)
    steps = tuple(
        (step.primitive, names(step.invars), names(step.outvars), _settings(step, value, orders))
        for step in value.eqns
    )
    return tuple(map(_Same, constants)), inputs, steps, names(value.outvars)


def _settings(step: Any, jaxpr: Any, orders: int | None) -> Any:
    """The fingerprint of a step's parameters. Those that hold a rule are new in every trace."""
    if step.primitive.name in ("jit", "pjit"):  # JAX keeps its trace, rules and all
        orders = None
    if orders is not None and step.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        function = _fingerprint(step.params["call_jaxpr"], orders)
        if not orders:
            return function
        try:
            return function, _fingerprint(_pull_back(step, jaxpr), orders - 1)
        except Exception:  # a rule that cannot be traced is a fault only where it is needed
            orders = None
    return _fingerprint([*step.params.items()], orders)


def _pull_back(step: Any, jaxpr: Any) -> Any:
    """The program of one step's derivative."""
    inputs = [*dict.fromkeys(atom for atom in step.invars if not isinstance(atom, Literal))]
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=step.outvars, eqns=[step])

    def derivative(*arguments: Any) -> Any:
        results, pull_back = jax.vjp(lambda *x: jax.core.eval_jaxpr(alone, [], *x), *arguments)
        return pull_back(results)

    shapes = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in inputs)
    return jax.make_jaxpr(derivative)(*shapes)
