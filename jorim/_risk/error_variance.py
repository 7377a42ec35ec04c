"""Where in the image the error is: the diagonal of its second moment E, whose trace is f."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import Shape, as_count
from jorim._core.control import compiled
from jorim._linalg.columns import block_width, divide
from jorim._model.products import Model
from jorim._problem.inverse import inverse
from jorim._problem.problem import Problem
from jorim._problem.update import Update
from jorim._risk.assessment import assess
from jorim._risk.diagonals import PROBES, estimate_diagonal
from jorim._risk.risk import MANY_COLUMNS, exact_variances, probes_for, risk
from jorim._risk.solution import Solution


def error_variance(
    problem: Problem, solution: Update, *, probes: int | None = None, key: Array | None = None
) -> Array:
    """Compute the expected squared error of each pixel of the updated inverse's images.

    Its square root is an error bar. The values add up to f. Where `solution.f` is an estimate,
    their sum is the more accurate value.

    Args:
        problem: a `Problem`, with m measurements and q values to estimate.
        solution: a `Solution` with X of shape (q, rank) and Y of shape (m, rank).
        probes: a positive int, about how many products to spend; q or more gives the exact image.
            By default it is exact for pairs and for q up to 4096, and otherwise takes 512.
        key: a `jax.random.key` for the probes, which are otherwise fixed.

    Returns:
        A real array of q entries, in the shape of the inverse's output.

    Raises:
        TypeError: if an argument is of the wrong kind.
        ValueError: if `solution` does not fit `problem`, or `probes` is less than 1.

    Example:
        Find error bars. The end of this signal hardly affects the data, so it is the least certain
        part.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> bars = np.sqrt(jorim.error_variance(problem, jorim.solve(problem, 8)))
        >>> print(f"middle {bars[32]:.2f}, end {bars[-1]:.2f}")
        middle 0.08, end 0.21

    See Also:
        `assess` also gives the noise and the resolution, for any inverse.
        `objective` gives the sum over all pixels.
    """
    R = inverse(problem, solution)
    if not isinstance(solution, Solution):  # its update is more than X and Y
        return assess(problem, R, probes=probes, key=key).error_variance
    shape, q = R.out_shape, problem._inverse_shape[0]
    if probes is None:
        probes = q if q <= MANY_COLUMNS or problem._origin.has_examples else PROBES
    probes = as_count(probes, "probes", least=1)
    return _error_variance(problem, solution, shape, probes, rng.seed_from(key))


@compiled("shape", "probes")
def _error_variance(
    problem: Problem, solution: Solution, shape: Shape, probes: int, seed: rng.Seed
) -> Array:
    model = Model(problem)
    if probes >= model.q or not problem._origin.takes_probes:
        return exact_variances(model, solution.X, solution.Y).reshape(shape)
    variances = jnp.maximum(_estimate(model, solution, shape, probes, seed), 0)
    if probes_for(problem, None) is None:  # the exact sum is cheap
        f, _ = risk(problem, solution.X, solution.Y, None, seed)
        variances *= divide(f, jnp.sum(variances))
    return variances.reshape(shape)


def _estimate(model: Model, solution: Solution, shape: Shape, probes: int, seed: rng.Seed) -> Array:
    """The diagonal of the error's second moment E, from products with E."""
    R = inverse(model.problem, solution)

    def E(Z: Array) -> Array:
        error = model.error(Z, solution.X, solution.Y)
        return model.targeted(error.GW) - R @ model.residual(error)

    width = block_width(max(model.m, model.n, model.q))
    return estimate_diagonal(E, None, shape, probes, seed, width, model.dtype).real
