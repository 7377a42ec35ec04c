"""Random probes for the faults of an input that could not be checked when it was given.

Under `jit` no value can be inspected, and an operator that runs the user's code has no entries.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.control import compiled, when
from jorim._linalg.columns import adjoint, divide, eigh, inner, reductions
from jorim._linalg.krylov import conjugate_gradients
from jorim._problem.prior import COVARIANCE_SLACK
from jorim._problem.problem import Problem
from jorim._problem.status import Status, flag
from jorim.operators import Operator
from jorim.operators._checks import has_wrong_adjoint
from jorim.operators._structure import parted_copies, unproven_parts

_PROBES = 8
"""One narrow block, since every solve pays for it. The solve itself may reveal what it misses."""

_CG_STEPS = 200
"""Enough for conjugate gradients to meet a negative eigenvalue of the size that counts."""

PROBE_TOLERANCE = 10 * COVARIANCE_SLACK
"""Probes give a rough norm, and must not reject a matrix that the check of its entries passed."""


class InputFaults(NamedTuple):
    """Each is a boolean. It is Python's False if the problem has nothing that could be at fault."""

    operator: Any  # one is not linear, or has a wrong adjoint
    covariance: Any  # one is not Hermitian and positive semidefinite


def input_faults(problem: Problem, suspicious: Any = False) -> InputFaults:
    """What a few products with random vectors reveal; or many, for a `suspicious` problem.

    To a solver, an S that is singular to rounding looks just like an indefinite one. So it only
    raises the suspicion, and the covariances themselves are examined here.
    """
    operator: Any = False
    for wrong in (*map(has_wrong_adjoint, unproven_parts(problem)), *parted_copies(problem)):
        operator |= wrong
    covariance: Any = problem.prior.var is not None and jnp.any(problem.prior.var < 0)
    for matrix in (problem.prior.cov, problem.noise_cov):
        if matrix is not None:
            failed, trace = _fails_probes(matrix)
            covariance |= failed
            if suspicious is not False:
                covariance |= when(suspicious, partial(_is_indefinite, matrix, trace), failed)
    return InputFaults(operator, covariance)


@compiled()
def input_status(problem: Problem) -> Array:
    """The same as a `Status`."""
    faults = input_faults(problem)
    return jnp.maximum(
        flag(faults.operator, Status.INVALID_OPERATOR),
        flag(faults.covariance, Status.INVALID_COVARIANCE),
    )


def _fails_probes(C: Operator) -> tuple[Array, Array]:
    """Whether ZᴴCZ, for a random Z, is not Hermitian and positive semidefinite; about tr(C)."""
    Z = rng.uniform(0, (C.shape[0], _PROBES), C.dtype)
    sample = inner(Z, C @ Z)
    asymmetry, size = reductions(maxima=[jnp.abs(sample - adjoint(sample)), jnp.abs(sample)])
    values, _ = eigh(sample)
    return (asymmetry > PROBE_TOLERANCE * size) | (values[-1] < -PROBE_TOLERANCE * values[0]), size


def _is_indefinite(C: Operator, trace: Array) -> Array:
    """Whether conjugate gradients meet more negative curvature than rounding errors explain."""
    z, shift = rng.uniform(0, (C.shape[0], 1), C.dtype), PROBE_TOLERANCE / C.shape[0] ** 0.5
    result = conjugate_gradients(
        lambda V: divide(C @ V, trace) + shift * V, lambda V: V, z, COVARIANCE_SLACK, _CG_STEPS
    )
    return result.indefinite[0]
