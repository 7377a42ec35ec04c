"""The convergence test: what "converged" means, and the one place that sets a status.

A result has converged if its excess, which is f less the least f at its rank, is within
`allowed_excess`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import ROUNDOFF, as_count, as_scalar, epsilon, is_traced
from jorim._core.typing import ScalarLike
from jorim._linalg.columns import leading_count
from jorim._model.input_checks import input_faults
from jorim._model.products import Model
from jorim._problem.status import Reason
from jorim._risk.solution import Solution

SAFETY = 2
"""The factor by which every estimate of the excess is multiplied."""


class Tolerances(NamedTuple):
    """When a solver may stop."""

    tol: Any  # None for zero, which keeps every column and needs no code
    accuracy: Any
    max_iterations: Any


class Findings(NamedTuple):
    """What a solver has seen, apart from the excess. Each is a boolean."""

    exhausted: Any = False  # it reached `max_iterations`
    settled: Any = False  # it met a stopping rule of its own, which does not ensure the accuracy
    indefinite: Any = False  # S seems to have a negative eigenvalue
    underflows: Any = False  # the variances of the data are too small for their type


def as_tolerances(tol: ScalarLike, accuracy: ScalarLike, max_iterations: int) -> Tolerances:
    """The user's arguments, checked."""
    count, tol = as_count(max_iterations, "max_iterations"), as_scalar(tol, "tol")
    is_zero = not is_traced(tol) and jax.device_get(tol) == 0
    return Tolerances(None if is_zero else tol, as_scalar(accuracy, "accuracy"), count)


def rounding_floor(f_of_P: Any) -> Any:
    """(10·eps)²·f(P), or 10·eps₆₄·f(P) if that is more: a change of f that means nothing."""
    return max(ROUNDOFF * epsilon("float64"), (ROUNDOFF * epsilon(f_of_P.dtype)) ** 2) * f_of_P


def allowed_excess(accuracy: Any, f: Any, gain: Any) -> Any:
    """accuracy·min(f, total gain) + eps·f + `rounding_floor`."""
    f = f.clip(0)
    return accuracy * f.clip(None, gain) + epsilon(f.dtype) * f + rounding_floor(f + gain)


def count_within_tol(gains: Array, f: Array, tol: Any) -> Any:
    """The paper's rule: keep the columns up to the first whose gain is under tol × the f after it.

    `f` is the risk with all the columns.
    """
    if tol is None:
        return len(gains)
    after = f.clip(0) + jnp.triu(jnp.ones((len(gains),) * 2, gains.dtype), 1) @ gains
    return jnp.minimum(leading_count(~(gains < tol * after)) + 1, len(gains))


def with_status(model: Model, solution: Solution, accuracy: Any, findings: Findings) -> Solution:
    """`solution` with its status."""
    f, excess, gain = solution.f, solution.excess, jnp.sum(solution.gains)
    # If no gain shows in f, P is optimal, and a small excess is only the noise of its measurement.
    excess = jnp.where((gain <= epsilon(model.dtype) * f) & (excess <= accuracy**2 * f), 0, excess)
    excess = jnp.where(findings.underflows | jnp.isnan(excess), jnp.inf, excess)
    close = excess <= allowed_excess(accuracy, f, gain)
    reason = reason_for(model, f, gain, close, accuracy, findings)
    return dataclasses.replace(
        solution, status=Reason.status(reason), excess=excess, _reason=reason
    )


def reason_for(
    model: Model, f: Array, gain: Array, close: Array, accuracy: Any, findings: Findings
) -> Array:
    """The `Reason` of the first line below that applies. `close` says if the excess is allowed."""
    faults = input_faults(model.problem, findings.indefinite | (f < 0))
    cases = (
        (faults.operator, Reason.INVALID_OPERATOR),
        (~jnp.isfinite(f + gain), Reason.NOT_FINITE),
        (faults.covariance, Reason.INVALID_COVARIANCE),
        (findings.underflows, Reason.UNDERFLOW),
        (close, Reason.NONE),
        (findings.exhausted, Reason.ITERATIONS),
        (findings.settled, Reason.SETTLED),
        (model.has_zero_eta, Reason.NO_NOISE),
        (epsilon(model.dtype) * gain > accuracy * f, Reason.CANCELLATION),
    )
    reason = jnp.int32(Reason.ROUNDING)
    for applies, case in reversed(cases):
        reason = jnp.where(applies, jnp.int32(case), reason)
    return reason
