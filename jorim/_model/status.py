"""Why a solver stopped."""

import enum
import inspect
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core import probes
from jorim._core.arrays import is_traced
from jorim._core.control import compiled
from jorim._core.linalg import adjoint, eigh, inner
from jorim._model.prior import COVARIANCE_SLACK
from jorim._model.problem import Problem
from jorim.operators._base import Builtin, operators_in
from jorim.operators._checks import has_wrong_adjoint, mismatch


class Status(enum.IntEnum):
    """The values of `Solution.status`. Where several apply, the highest is reported."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    SUBOPTIMAL = 2
    PRECISION = 3
    INVALID_COVARIANCE = 4
    NOT_FINITE = 5
    INVALID_OPERATOR = 6


class ConvergenceWarning(RuntimeWarning):
    """A solver called outside `jit` did not converge."""


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.MAX_ITERATIONS: (
        "not converged within max_iterations. The update is no worse than P. Raise "
        "max_iterations; solve can also continue from init=solution, or take a preconditioner."
    ),
    Status.SUBOPTIMAL: (
        "not converged: the iteration settled short of the optimum. The update is no worse than P. "
        "Try another key, or use solve."
    ),
    Status.PRECISION: (
        "not converged: this precision cannot resolve the problem to the accuracy asked for. "
        "If eta is zero or tiny, S = AGAᴴ + diag(eta²) is singular to rounding: raise eta."
    ),
    Status.INVALID_COVARIANCE: (
        "the prior's var or cov, or noise_cov, is not symmetric positive semidefinite."
    ),
    Status.INVALID_OPERATOR: (
        "an operator is not linear, or its adjoint is wrong. Find it with "
        "jorim.operators.check_adjoint."
    ),
    Status.NOT_FINITE: "the problem contains NaN or infinity, or its products overflow.",
}
_SINGLE_PRECISION = (
    ' This was float32: call jax.config.update("jax_enable_x64", True) and pass float64 arrays.'
)


def explain(status: Any, dtype: Any) -> str:
    """The worst of one or many statuses, in words."""
    worst = Status(int(np.max(status, initial=0)))
    could_be_rounding = worst not in (Status.CONVERGED, Status.INVALID_OPERATOR)
    single = jnp.finfo(dtype).bits == 32
    return _MESSAGES[worst] + (_SINGLE_PRECISION if single and could_be_rounding else "")


def warn_unless_converged(name: str, status: Array, dtype: Any) -> None:
    if is_traced(status):
        return
    if not status.is_fully_addressable:
        status = jnp.max(status)
    if np.any(status):
        warn(f"{name}: {explain(status, dtype)}")


def warn(message: str) -> None:
    """A `ConvergenceWarning` that points to the user's line."""
    ours = tuple(f"{path}{os.sep}" for path in (Path(__file__).parents[1], *jax.__path__))
    frames = enumerate(inspect.stack(context=0), start=1)
    level = next((i for i, frame in frames if not frame.filename.startswith(ours)), 1)
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def flag(condition: Any, status: Status | Array) -> Array:
    """`status` if `condition` holds, else CONVERGED."""
    return jnp.where(condition, jnp.int32(status), jnp.int32(Status.CONVERGED))


def worst(*statuses: Any) -> Array:
    return jnp.max(jnp.array(statuses, jnp.int32))


@compiled()
def input_status(problem: Problem) -> Array:
    """What cheap probes reveal about inputs that could not be checked when they were given."""
    statuses = [jnp.int32(Status.CONVERGED)]
    for op in operators_in(problem):
        if not isinstance(op, Builtin):
            statuses.append(flag(has_wrong_adjoint(op), Status.INVALID_OPERATOR))
    if problem.prior.var is not None:
        statuses.append(flag(jnp.any(problem.prior.var < 0), Status.INVALID_COVARIANCE))
    for covariance in (problem.prior.cov, problem.noise_cov):
        if covariance is not None:
            Z = probes.uniform(0, (covariance.shape[0], 8), covariance.dtype)
            sample = inner(Z, covariance @ Z)
            values, _ = eigh(sample)
            slack = 10 * COVARIANCE_SLACK
            wrong = (mismatch(sample, adjoint(sample)) > slack) | (values[-1] < -slack * values[0])
            statuses.append(flag(wrong, Status.INVALID_COVARIANCE))
    return worst(*statuses)
