"""Why a solver stopped, in a code and in words."""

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

from jorim._core.arrays import is_single, is_traced


class Status(enum.IntEnum):
    """The values of `Solution.status`, which say whether a solver succeeded, and if not, why.

    Where several apply, the highest is reported. `Solution.message` gives the status in words, with
    advice.

    Example:
        Within `jax.jit` a solver cannot warn, so look at the status afterwards.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> solution = jax.jit(lambda problem: jorim.solve(problem, 8))(problem)
        >>> print(jorim.Status(int(solution.status)).name)
        CONVERGED

    See Also:
        `Solution` holds the status.
        `ConvergenceWarning` reports it outside `jax.jit`.
    """

    CONVERGED = 0
    """f is within the requested accuracy of the optimum."""
    MAX_ITERATIONS = 1
    """The iterations ran out first."""
    SUBOPTIMAL = 2
    """The iteration has settled short of the optimum."""
    PRECISION = 3
    """Rounding errors prevent the requested accuracy."""
    INVALID_COVARIANCE = 4
    """A covariance is not symmetric and positive semidefinite, or a variance is negative."""
    NOT_FINITE = 5
    """An input or a product is NaN or infinite."""
    INVALID_OPERATOR = 6
    """An operator is not linear, or its adjoint is wrong."""


class ConvergenceWarning(RuntimeWarning):
    """The warning that a solver did not converge, or that a rule for `eta` found no optimum.

    It is given only outside `jax.jit`. Within it, look at `Solution.status`.

    Example:
        Turn the warning into an exception, so that a script cannot go on with a poor result. Here
        one iteration is too few.

        >>> import warnings
        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jorim.ConvergenceWarning)
        ...     try:
        ...         solution = jorim.rank_update(problem, 8, max_iterations=1)
        ...     except jorim.ConvergenceWarning:
        ...         print("not converged")
        not converged

    See Also:
        `Status` lists the reasons why a solver can stop.
    """


class Reason(enum.IntEnum):
    """Why a result is not converged, in more detail. The tens are its `Status`."""

    NONE = 0
    ITERATIONS = 10
    SETTLED = 20
    ROUNDING = 30
    CANCELLATION = 32
    NO_NOISE = 33
    UNDERFLOW = 34
    INVALID_COVARIANCE = 40
    NOT_FINITE = 50
    INVALID_OPERATOR = 60

    @staticmethod
    def status(reason: Any) -> Any:
        return reason // 10

    @staticmethod
    def of(status: Any) -> Any:
        """The plainest reason for a status."""
        return 10 * status


_MESSAGES = {
    Reason.NONE: "converged",
    Reason.ITERATIONS: (
        "not converged within max_iterations. The update is no worse than P. Raise "
        "max_iterations; solve can also continue from init=solution, or take a preconditioner. "
        "The smaller eta is, the more it needs."
    ),
    Reason.SETTLED: (
        "not converged: the iteration settled short of the optimum. The update is no worse than P. "
        "Try another key, or use solve."
    ),
    Reason.ROUNDING: (
        "not converged: rounding errors hide the optimum, since the signal is too far above the "
        "noise for this precision. Compare the solution's excess with its f. Raise eta, or ask "
        "for less accuracy."
    ),
    Reason.CANCELLATION: (
        "not converged: f is so far below that of P that this precision cannot resolve it to the "
        "accuracy asked for. If the images have a large mean, pass affine=True."
    ),
    Reason.NO_NOISE: (
        "not converged: where eta is zero, the second moment S of the data has eigenvalues that "
        "this precision cannot tell from zero. Raise eta."
    ),
    Reason.UNDERFLOW: "not converged: the squares of the data underflow. Use larger units.",
    Reason.INVALID_COVARIANCE: (
        "the prior's var or cov, or noise_cov, is not symmetric positive semidefinite."
    ),
    Reason.NOT_FINITE: "the problem contains NaN or infinity, or its products overflow.",
    Reason.INVALID_OPERATOR: (
        "an operator is not linear, or its adjoint is wrong. Find it with "
        "jorim.operators.check_adjoint."
    ),
}
_SINGLE_PRECISION = (
    ' This was float32: call jax.config.update("jax_enable_x64", True) and pass float64 arrays.'
)


def explain(status: Any, dtype: Any, reason: Any = 0) -> str:
    """The worst of one or many statuses, in words."""
    status, reason = (int(np.max(codes, initial=0)) for codes in (status, reason))
    worst = Reason(reason if Reason.status(reason) == status else Reason.of(status))
    could_be_rounding = worst not in (Reason.NONE, Reason.INVALID_OPERATOR)
    return _MESSAGES[worst] + (_SINGLE_PRECISION if is_single(dtype) and could_be_rounding else "")


def warn_unless_converged(name: str, status: Array, dtype: Any, reason: Any = 0) -> None:
    if is_traced(status):
        return
    if not status.is_fully_addressable:
        status, reason = jnp.max(status), jnp.max(reason)
    if np.any(jax.device_get(status)):
        warn(f"{name}: {explain(status, dtype, reason)}")


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """A warning that points to the user's line."""
    ours = tuple(f"{path}{os.sep}" for path in (Path(__file__).parents[1], *jax.__path__))
    frames = enumerate(inspect.stack(context=0), start=1)
    level = next((i for i, frame in frames if not frame.filename.startswith(ours)), 1)
    warnings.warn(message, category, stacklevel=level)


def flag(condition: Any, code: Status | Reason | Array) -> Array:
    """`code` if `condition` holds, else 0."""
    return jnp.where(condition, jnp.int32(code), jnp.int32(0))
