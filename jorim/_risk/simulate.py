"""`simulate`: data and images that are drawn from a problem's own model."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import as_count, is_traced
from jorim._core.control import compiled, frozen, nan_unless
from jorim._core.memory import require_device_memory
from jorim._linalg.columns import root
from jorim._model.input_checks import input_status
from jorim._model.reduction import observed_rows
from jorim._problem.problem import Problem, mean_of_unknown, require_problem
from jorim._problem.status import explain
from jorim._risk.draws import gaussian, normal


def simulate(problem: Problem, key: Array, count: int) -> tuple[Array, Array]:
    """Draw Gaussian data b = Ax + δ, and the images Tx that belong to them, from a problem.

    T is the problem's target, or the identity. The mean squared error of any inverse on many draws
    tends to its f. If R is `baselines.bayes` for the affine problem, and b are measured data, then
    `R(b) + images - R(data)` are draws from the posterior.

    The draws are exact if the prior consists of `var`, `factor`, matrices and filters. They are
    also exact for a stationary covariance whose correlation length is short compared with its grid.
    For any other large covariance, each draw takes 64 products and is accurate to about 1 %, and
    its derivative with respect to that covariance is NaN.

    Args:
        problem: a `Problem`. If it is complex, the draws are circular. If it is of pairs, the draws
            have their means and covariances, and the data have noise η besides, which reaches the
            images through P. Moments leave out how the errors of two pixels are correlated, so
            from them the part of each pixel that the data do not explain is drawn independently.
        key: a `jax.random.key`.
        count: the number of draws, a positive int. It cannot be traced.

    Returns:
        `(data, images)`, of shapes (count, ...) with m and q entries in each draw. Measurements
        that are not observed are zero.

    Raises:
        TypeError: if an argument is of the wrong kind, or `count` is traced.
        ValueError: if `count` is less than 1 or too large for the device's memory, a covariance is
            seen not to be semidefinite, or an operator has a wrong adjoint. Under `jit`, the last
            two give NaN.

    Example:
        Check the error that `solve` predicts against 2000 simulated measurements.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> solution = jorim.solve(problem, 8)
        >>> data, images = jorim.simulate(problem, jax.random.key(0), 2000)
        >>> errors = np.sum((jorim.inverse(problem, solution)(data) - images) ** 2, axis=1)
        >>> print(f"simulated / predicted = {errors.mean() / solution.f:.1f}")
        simulated / predicted = 1.0

    See Also:
        `Problem.from_pairs` learns from such draws.
        `assess` gives the error of each pixel without draws.
    """
    require_problem(problem)
    count, dtype = as_count(count, "count", least=1), problem.dtype
    rng.require_key(key)
    rows = sum(problem.shape) + (0 if problem.target is None else problem.target.shape[0])
    require_device_memory(
        count * rows * dtype.itemsize,
        f"simulate with count={count}",
        "Draw fewer at a time, each time with another key",
    )
    status = input_status(frozen(problem))
    if not is_traced(status) and jax.device_get(status):
        raise ValueError(explain(status, dtype))
    key, *keys = jax.random.split(key, 3)
    of_prior, of_noise = (
        None if C is None else gaussian(C, key, count, dtype)
        for C, key in zip((problem.prior.cov, problem.noise_cov), keys, strict=True)
    )
    return _simulate(problem, key, of_prior, of_noise, status, count)


@compiled("count")
def _simulate(
    problem: Problem, key: Array, of_prior: Any, of_noise: Any, status: Array, count: int
) -> tuple[Array, Array]:
    """From the draws for `cov` and `noise_cov`, each of which may be None."""
    (m, n), prior, keys = problem.shape, problem.prior, iter(jax.random.split(key, 4))

    def white(rows: int, deviations: Any = 1.0) -> Array:
        return jnp.reshape(deviations, (-1, 1)) * normal(next(keys), rows, count, problem.dtype)

    terms = [] if of_prior is None else [of_prior]
    if prior.var is not None:
        terms.append(white(n, root(prior.var)))
    if prior.factor is not None:
        terms.append(prior.factor @ white(prior.factor.shape[1]))
    unknowns: Any = sum(terms) if terms else white(n)
    if (mean := mean_of_unknown(problem)) is not None:
        unknowns = problem._origin.centred(unknowns.T).T + mean[:, None]  # of covariance G − μμᴴ
    unknowns = nan_unless(status == 0, unknowns)

    noise = observed_rows(problem, white(m, problem.eta) + (0 if of_noise is None else of_noise))
    data = observed_rows(problem, problem.A @ unknowns) + noise
    images = unknowns if problem.target is None else problem.target @ unknowns
    if (reference := problem._origin.reference(problem.P)) is not None:
        images += reference @ noise
    images += problem._origin.unexplained_noise(white)
    data_shape, image_shape = problem.A.out_shape, problem._image_shape
    if problem.P is not None:  # as an inverse takes and gives them
        data_shape = max(data_shape, problem.P.in_shape, key=len)
        image_shape = max(image_shape, problem.P.out_shape, key=len)
    return data.T.reshape(count, *data_shape), images.T.reshape(count, *image_shape)
