"""Where in the image the error is: the diagonal of its second moment E, whose trace is f."""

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
    """The expected squared error of each unknown, or entry of the target, as an image.

    It sums to f. Where `solution.f` is an estimate, this sum is the more accurate value.

    Args:
        problem: a `Problem`. Its inverse is q × m.
        solution: a `Solution` with X of shape (q, rank) and Y of shape (m, rank).
        probes: a positive int, about how many products to spend; q or more gives the exact image.
            By default it is exact for pairs and for q up to 4096, and otherwise takes 512.
        key: a `jax.random.key` for the probes, which are otherwise fixed.

    Returns:
        A real array of q entries, in the shape of the inverse's output.

    Raises:
        TypeError: if an argument is of the wrong kind.
        ValueError: if `solution` does not fit `problem`, or `probes` is less than 1.

    >>> problem = Problem(jnp.diag(jnp.array([3.0, 1.0])), 1.0)
    >>> print(error_variance(problem, jorim.solve(problem, 2)).round(6))
    [0.1 0.5]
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
