"""What an inverse R does to each pixel: its error, its noise and its resolution.

Each is the diagonal of a product. With μ and Γ the prior's mean and covariance, T the target, c the
offset and N the covariance of the noise δ, the error (T − RA)x − Rδ − c has the second moments

    diag((T − RA)Γ(T − RA)ᴴ) + diag(RNRᴴ) + |(T − RA)μ − c|²
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import as_count, is_single
from jorim._core.control import compiled
from jorim._core.export import register_for_export
from jorim._linalg.columns import block_width
from jorim._model.products import Model
from jorim._model.reduction import about_mean, without_P
from jorim._problem.affine import Affine, linear_part
from jorim._problem.inverse import as_linear_inverse, best_offset
from jorim._problem.problem import Problem, require_inverse_shape, require_problem
from jorim._risk.maps import Maps
from jorim._risk.risk import require_adjoints
from jorim.operators import Identity, Operator
from jorim.operators._base import common_dtype
from jorim.operators._checks import as_checked_operator
from jorim.operators._convert import OperatorLike
from jorim.operators._structure import diagonal_of, has_known_diagonal


class Assessment(NamedTuple):
    """The result of `assess`."""

    error_variance: Array
    """The expected squared error of each pixel, bias included."""
    noise_variance: Array
    """The diagonal of RNRᴴ: how much of the noise reaches each pixel."""
    resolution: Array | None
    """The diagonal of RA: the weight of each pixel in its own estimate. None with a target."""
    degrees_of_freedom: Array | None
    """The trace of RA. None for pairs, and for a target that leaves RA not square."""


register_for_export(Assessment)


def assess(
    problem: Problem,
    R: OperatorLike | Affine,
    *,
    probes: int | None = None,
    key: Array | None = None,
) -> Assessment:
    """Compute maps of the error, the noise and the resolution of any inverse R.

    R is taken as it is: an operator has no offset, and an `Affine` keeps its own. Measurements that
    are not observed count as zero. For a problem of pairs, the noise covariance N is η²I, and the
    error of a pixel is its share of f.

    Args:
        problem: a `Problem`, which gives A, the noise, the prior and the target.
        R: a q × m matrix, operator or `Affine`.
        probes: a positive int, about how many products to spend on each image. By default an image
            is exact if that takes at most 4096 products, and is otherwise estimated from 512.
        key: a `jax.random.key` for the probes, which are otherwise fixed.

    Returns:
        A named tuple. Its first three fields are images of q entries, shaped like R's output.

        - `error_variance` is the expected squared error of each pixel, bias included.
        - `noise_variance` is the variance of the noise that reaches each pixel, diag(RNRᴴ).
        - `resolution` is the weight of each pixel in its own estimate, diag(RA). It is None if
          the problem has a target.
        - `degrees_of_freedom` is the trace of RA. It is None for pairs, and if RA is not square.

    Raises:
        TypeError: if an argument is of the wrong kind.
        ValueError: if R has the wrong shape or adjoint, or `probes` is less than 1.

    Example:
        Compare two values of Tikhonov's parameter. The larger lets less noise through, but resolves
        fewer details.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> for eta in (0.003, 0.03):
        ...     maps = jorim.assess(problem, jorim.baselines.tikhonov(A, eta))
        ...     noise = np.sqrt(maps.noise_variance.mean())
        ...     print(f"noise {noise:.3f}, degrees of freedom {maps.degrees_of_freedom:.1f}")
        noise 0.079, degrees of freedom 21.2
        noise 0.006, degrees of freedom 7.9

    See Also:
        `error_variance` gives only the error, for a solution.
        `simulate` draws data and images to test an inverse on.
    """
    require_problem(problem)
    require_adjoints(problem)
    linear = require_inverse_shape(as_checked_operator(linear_part(R), "R"), "R", problem)
    offset = R.offset if isinstance(R, Affine) else None
    probes = None if probes is None else as_count(probes, "probes", least=1)
    linear = as_linear_inverse(problem, linear)
    return _assess(problem, linear, offset, probes, rng.seed_from(key))


@compiled("probes")
def _assess(
    problem: Problem, R: Operator, offset: Array | None, probes: int | None, seed: rng.Seed
) -> Assessment:
    model, shape = Model(about_mean(without_P(problem))), R.out_shape
    dtype, width = common_dtype((problem, R)), block_width(max(model.m, model.n, model.q))
    maps = Maps(shape, probes, seed, width, dtype)
    if model.m <= maps.most_columns < model.n and _can_expand(model):
        AG = model.A @ model.G
        explained = maps.diagonal(R, 2 * AG - AG @ model.A.H @ R.H).real
        error = jnp.maximum(diagonal_of(model.G) - explained, 0)
    else:
        lost = model.targeted(Identity(model.n)) - R @ model.A
        grid = shape if problem.target is None else problem.A.in_shape
        error = maps.of_prior(lost, model.G, problem.prior, grid)
    noise = maps.of_noise(R, model, R.in_shape)
    if (reference := problem._origin.reference(problem.P)) is not None:
        error += maps.of_noise(R - reference @ model.mask, model, R.in_shape)
    else:
        error += noise
    error = problem._origin.plus_unexplained(error)
    bias = best_offset(problem, R) - (0 if offset is None else offset.ravel())
    error += jnp.real(bias * jnp.conj(bias))

    if problem._origin.has_examples or model.q != model.n:
        return Assessment(error.reshape(shape), noise.reshape(shape), None, None)
    own = maps.diagonal(R, model.A)
    resolution = own.reshape(shape) if problem.target is None else None
    return Assessment(error.reshape(shape), noise.reshape(shape), resolution, jnp.sum(own))


def _can_expand(model: Model) -> bool:
    """Whether to multiply out diag((I − RA)Γ(I − RA)ᴴ) = diag(Γ) − Re diag(R(2AΓ − AΓAᴴRᴴ)).

    That takes only m products, but its cancellation loses too many digits in float32.
    """
    return (
        not is_single(model.dtype) and model.problem.target is None and has_known_diagonal(model.G)
    )
