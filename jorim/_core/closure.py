"""Functions as pytrees, with the arrays that they close over as leaves."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jorim._core.pytree import Pytree


class Closure(Pytree):
    """`function`, traced for one type of argument.

    Its arrays can be traced and batched, and reach compiled code as arguments. As constants they
    would make compilation crawl.
    """

    def __init__(self, function: Callable[[Any], Any], argument: Any) -> None:
        traced, result = jax.make_jaxpr(function, return_shape=True)(argument)
        jaxpr: Any = getattr(traced, "jaxpr", traced)
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        self.program = _Program(jaxpr, jax.tree.structure(result))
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
        return self.program.structure.unflatten(jax.core.eval_jaxpr(jaxpr, [], *inputs))


class _Program:
    """A jaxpr that compares by content, so that a new closure of old code is not compiled anew."""

    def __init__(self, jaxpr: Any, structure: Any) -> None:
        self.jaxpr, self.structure = jaxpr, structure
        self.fingerprint = _fingerprint(jaxpr), structure

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


def _fingerprint(value: Any) -> Any:
    """A value that is equal for two jaxprs only if they compute the same thing."""
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if not hasattr(value, "eqns"):
        return value if isinstance(value, Hashable) else id(value)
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
        (
            step.primitive,
            names(step.invars),
            names(step.outvars),
            _fingerprint([*step.params.items()]),
        )
        for step in value.eqns
    )
    return tuple(map(id, constants)), inputs, steps, names(value.outvars)
