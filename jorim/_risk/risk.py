"""The Bayes risk f: the expected squared error of an inverse R (Chung and Chung, 2016).

    f = tr E,    E = (T − RA)G(T − RA)ᴴ + RNRᴴ

`_model.products` defines the symbols. The trace is computed in one of three ways:

- the sum of E's diagonal, which takes q products and has no cancellation;
- the square multiplied out (`_expanded`): fewer products if m is small, but with cancellation;
- the mean of zᴴEz over vectors z of random signs (Hutchinson, 1989), with its standard error.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import as_count, epsilon, is_single
from jorim._core.control import compiled
from jorim._core.typing import ArrayLike
from jorim._linalg.columns import adjoint, block_width, dots, inner, map_identity
from jorim._model.products import Model
from jorim._model.reduction import about_mean
from jorim._problem.problem import Problem, require_problem
from jorim.operators._checks import as_checked_operator
from jorim.operators._plain import as_columns
from jorim.operators._structure import diagonal_of, has_known_diagonal

PROBES = 32
"""The standard error is then at most √(2/32) of f, and far less if many directions share in f."""

_FEW_COLUMNS = 512
"""Products with this many columns cost about as much as a solve."""

MANY_COLUMNS = 4096
"""This many still take only seconds."""

_TOO_MANY_COLUMNS = 2**15
"""Past this many, the square is multiplied out even in float32, since the sum takes too long."""

_LEAST_SAVING = 4
"""By what factor the expanded square must cut the products, to be worth its cancellation."""


def objective(problem: Problem, X: ArrayLike | None = None, Y: ArrayLike | None = None) -> Array:
    """Compute the expected squared error f = E‖(P + XYᴴ)b − Tx‖² exactly.

    T is the problem's target, or the identity. The memory is bounded, but in general it takes
    products with between min(m, q) and q vectors. For a large problem, `estimate_objective` is
    cheaper.

    In an affine problem the inverse has its best offset. For pairs, that offset is fitted to those
    pairs.

    Args:
        problem: a `Problem`, with m measurements and q values to estimate.
        X: an array of shape (q, rank), such as `solution.X`. Without X and Y, the inverse is P.
        Y: an array of shape (m, rank), such as `solution.Y`.

    Returns:
        f, a real scalar array.

    Raises:
        TypeError: if an argument is of the wrong kind, or only one of X and Y is given.
        ValueError: if X or Y has the wrong shape.

    Example:
        See how an inverse that was made for one noise level does at ten times that level.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> solution = jorim.solve(problem, 8)
        >>> for eta in (0.001, 0.01):
        ...     print(f"{jorim.objective(problem.replace(eta=eta), solution.X, solution.Y):.2f}")
        0.44
        2.19

    See Also:
        `estimate_objective` estimates f from a few products.
        `error_variance` gives the error of each pixel.
    """
    return risk(problem, *as_factors(problem, X, Y), None, 0)[0]


def estimate_objective(
    problem: Problem,
    X: ArrayLike | None = None,
    Y: ArrayLike | None = None,
    *,
    probes: int = PROBES,
    key: Array | None = None,
) -> tuple[Array, Array]:
    """Estimate the expected squared error f from products with random vectors (probes).

    The estimate is unbiased, and comes with its standard error.

    Args:
        problem: a `Problem`, with m measurements and q values to estimate.
        X: an array of shape (q, rank), such as `solution.X`. Without X and Y, the inverse is P.
        Y: an array of shape (m, rank), such as `solution.Y`.
        probes: how many random vectors to average over, an int of at least 2.
        key: a `jax.random.key` for the probes, which are otherwise fixed.

    Returns:
        The estimate of f and its standard error, two real scalar arrays.

    Raises:
        TypeError: if an argument is of the wrong kind, or only one of X and Y is given.
        ValueError: if X or Y has the wrong shape, or `probes` is less than 2.

    Example:
        Estimate the error of Tikhonov's inverse, and compare with the exact value.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> problem = problem.replace(P=jorim.baselines.tikhonov(A, 0.003))
        >>> f, standard_error = jorim.estimate_objective(problem)
        >>> print(abs(f - jorim.objective(problem)) < 3 * standard_error)
        True

    See Also:
        `objective` gives the exact value.
    """
    probes = as_count(probes, "probes", least=2)
    return risk(problem, *as_factors(problem, X, Y), probes, rng.seed_from(key))


def as_factors(problem: Problem, X: Any, Y: Any) -> tuple[Array | None, Array | None]:
    require_problem(problem)
    require_adjoints(problem)
    if X is None and Y is None:
        return None, None
    if X is None or Y is None:
        raise TypeError("X and Y must be given together, as in solution.X, solution.Y")
    X, Y = as_columns(X, "X"), as_columns(Y, "Y")
    q, m = problem._inverse_shape
    if (X.shape, Y.shape) != ((q, X.shape[1]), (m, X.shape[1])):
        raise ValueError(
            f"X and Y must have shapes ({q}, rank) and ({m}, rank), got {X.shape} and {Y.shape}"
        )
    return X, Y


def require_adjoints(problem: Problem) -> None:
    for name in ("A", "P", "target"):
        if (op := getattr(problem, name)) is not None:
            as_checked_operator(op, name)


def probes_for(problem: Problem, requested: int | None, *, exact: bool = False) -> int | None:
    """How many probes a solver spends on f; None for the exact value.

    By default f is exact if that takes at most 512 products, or 4096 if `exact` is set.
    """
    q = problem._inverse_shape[0]
    if requested is not None:
        count = as_count(requested, "probes", least=2)
        return count if count < q and problem._origin.takes_probes else None
    if problem._origin.has_examples:
        return None
    cov, factor = problem.prior.cov, problem.prior.factor
    known_trace = all(op is None or has_known_diagonal(op) for op in (cov, factor))
    columns = q
    if _prefers_traces(problem) and (known_trace or problem.target is not None):
        columns = _trace_columns(problem)
    return None if columns <= (MANY_COLUMNS if exact else _FEW_COLUMNS) else PROBES


def _prefers_traces(problem: Problem) -> bool:
    """Whether to multiply out the square. That saves products, but loses digits by cancellation."""
    q = problem._inverse_shape[0]
    large = q > (_TOO_MANY_COLUMNS if is_single(problem.dtype) else _FEW_COLUMNS)
    saves = _LEAST_SAVING * _trace_columns(problem) < q
    return large and saves and not problem._origin.has_examples


def _trace_columns(problem: Problem) -> int:
    """The products that the expanded square takes, if G has a known diagonal."""
    m, n = problem.shape
    return (0 if problem.P is None else m) + (0 if problem.target is None else n)


@compiled("probes")
def risk(
    problem: Problem, X: Array | None, Y: Array | None, probes: int | None, seed: rng.Seed
) -> tuple[Array, Array]:
    """f and its standard error: from `probes` random vectors, or exact if that is None."""
    return risk_in(Model(problem), X, Y, probes, seed)


def risk_in(
    model: Model, X: Array | None, Y: Array | None, probes: int | None, seed: rng.Seed
) -> tuple[Array, Array]:
    """`risk` for a model, with X and Y in its basis."""
    if probes is not None:
        return mean_and_error(risk_samples(model, X, Y, probes, seed))
    if _prefers_traces(problem := model.problem):
        X, Y = (None if part is None else model.out_of_basis(part) for part in (X, Y))
        # ‖μ‖² can be far larger than f, so the mean's term is computed apart.
        centred = Model(about_mean(problem))
        f = _expanded(centred, X, Y) + _squared_bias(Model(problem), X, Y)
    else:
        f = jnp.sum(exact_variances(model, X, Y))
    return f, jnp.zeros_like(f)


def risk_samples(
    model: Model, X: Array | None, Y: Array | None, count: int, seed: rng.Seed
) -> Array:
    """zᴴEz for `count` vectors z of random signs."""
    samples = model.error(risk_probes(model, count, seed), X, Y).variances
    return model.problem._origin.plus_unexplained(samples, total=True)


def mean_and_error(samples: Array) -> tuple[Array, Array]:
    """The mean of some samples, and its standard error."""
    f = jnp.mean(samples)
    spread = jnp.std(samples / jnp.where(f > 0, f, 1), ddof=1)  # squares of f may overflow
    return f, f * spread / len(samples) ** 0.5


def risk_probes(model: Model, count: int, seed: rng.Seed) -> Array:
    return model.into_basis(rng.signs(rng.split(seed, 1), (model.q, count), model.dtype))


def exact_variances(model: Model, X: Array | None, Y: Array | None) -> Array:
    """The expected squared error of each entry of the estimate."""
    if model.problem._origin.has_examples:
        return _variances_over_pairs(model, X, Y)
    width = block_width(max(model.m, model.n, model.q))
    return map_identity(lambda E: model.error(E, X, Y).variances, model.q, width, model.dtype)


def _variances_over_pairs(model: Model, X: Array | None, Y: Array | None) -> Array:
    """From the misfit of each example, which is no larger than the examples themselves."""
    assert model.problem.target is not None
    misfit, penalty = model.problem.target._matrix(), jnp.zeros(model.q, model.real)
    if X is not None and Y is not None:
        Y = model.restrict(Y)
        misfit -= X @ adjoint(model.A.H @ Y)
        penalty = dots(X.T, (X @ inner(Y, model.N @ Y)).T)
    variances = jnp.sum(jnp.real(misfit * jnp.conj(misfit)), axis=1) + penalty
    return model.problem._origin.plus_unexplained(variances)


def _expanded(model: Model, X: Array | None, Y: Array | None) -> Array:
    """f = tr TGTᴴ − tr Pᴴ(TGAᴴ + F) − 2 Re tr XᴴFY + tr XᴴX YᴴSY."""

    def change_by_P(E: Array) -> Array:
        assert model.P is not None
        return -dots(model.P @ E, model.targeted(model.G @ (model.A.H @ E)) + model.S_and_F(E)[1])

    def of_target(E: Array) -> Array:
        return dots(model.targeted(E), model.targeted(model.G @ E))

    width = block_width(max(model.n, model.q))
    if model.problem.target is None:
        trace = f = jnp.sum(diagonal_of(model.G)).astype(model.real)
    else:
        trace = f = jnp.sum(map_identity(of_target, model.n, width, model.dtype))
    if model.P is not None:
        f += jnp.sum(map_identity(change_by_P, model.m, width, model.dtype))
    if X is not None and Y is not None:
        f += risk_change(model, X, Y)
    rounding = (f < 0) & (f > -(epsilon(model.dtype) ** 0.5) * trace)
    return jnp.where(rounding, 0, f)


def _squared_bias(model: Model, X: Array | None, Y: Array | None) -> Array | float:
    """‖Tμ − (P + XYᴴ)Aμ‖², the part of f that is due to the prior's mean."""
    if model.problem.prior.mean is None:
        return 0.0
    mean = jnp.broadcast_to(model.problem.prior.mean, model.n)[:, None].astype(model.dtype)
    bias, data = model.targeted(mean), model.A @ mean
    if model.P is not None:
        bias -= model.P @ data
    if X is not None and Y is not None:
        bias -= X @ inner(model.mask @ Y, data)
    return dots(bias, bias)[0]


def risk_change(model: Model, X: Array, Y: Array) -> Array:
    """f(P + XYᴴ) − f(P), from one product with Y."""
    Y = model.mask @ Y
    SY, FY = model.S_and_F(Y)
    return jnp.sum(dots(inner(X, X), inner(Y, SY)) - 2 * dots(X, FY))
