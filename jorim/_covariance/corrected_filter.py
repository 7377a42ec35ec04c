"""S⁻¹ for a blur, with a stationary prior plus a term of low rank.

Write the prior's second moment as G = G₀ + UUᴴ, where U holds the mean and the factor, and let
S₀ = AG₀Aᴴ + N for the noise covariance N. `edges` inverts S₀ exactly if G₀ is a filter and the
noise is white, and approximately otherwise. With V = AU and Y = S₀⁻¹V, Woodbury's formula gives

    S⁻¹ = S₀⁻¹ − Y(I + VᴴY)⁻¹Yᴴ
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core import rng
from jorim._core.arrays import epsilon, is_sharded, is_traced
from jorim._core.control import compiled, frozen, zero_unless
from jorim._core.memory import memory_limit
from jorim._covariance.base import Preconditioner
from jorim._covariance.edges import Layout, blur_inverse, find_layout
from jorim._linalg.columns import adjoint, divide, inner, inverse_cholesky, root
from jorim._model.products import Model
from jorim._problem.prior import Prior
from jorim._problem.problem import Problem
from jorim.operators import Convolution, Diagonal, LowRank, Operator
from jorim.operators._checks import mismatch
from jorim.operators._convolution import as_filter, spectrum
from jorim.operators._structure import as_convolution, is_diagonalised
from jorim.operators._svd import svd

_WIDEST_FACTOR = 256
"""Each column of U takes a product with S₀⁻¹, and is then stored twice."""


class CorrectedFilter(NamedTuple):
    """The `Method`: a filter, and dense corrections for the rows in which A is none."""

    layout: Layout

    @property
    def work(self) -> float:
        return self.layout.work

    def inverse(self, problem: Problem) -> Preconditioner:
        stationary = without_columns(problem)
        S_inverse = _stationary_inverse(frozen(stationary), self.layout)
        exact = _is_exact(stationary, self.layout, S_inverse)
        if has_columns(problem):
            _, Y, core = column_terms(problem.prior, Model(stationary).A, S_inverse)
            S_inverse -= LowRank(Y @ core, Y)
        return Preconditioner(S_inverse, 1.0 if exact else np.inf)


def corrected_filter(problem: Problem, max_bytes: float) -> CorrectedFilter | None:
    """The method, if the problem is of this kind and the set-up fits in memory."""
    blur, prior = as_convolution(problem.A), problem.prior
    if blur is None or problem.noise_cov is not None or is_sharded(problem):
        return None
    # Where the variance differs from pixel to pixel, exact edges save fewer steps than they cost.
    if prior.var is not None and prior.var.ndim:
        return None
    kernel = as_convolution(prior.cov)
    if prior.cov is not None and (kernel is None or kernel.in_shape != blur.in_shape):
        return None
    columns = (prior.mean is not None) + (0 if prior.factor is None else prior.factor.shape[1])
    only_columns = prior.factor is not None and prior.var is None and prior.cov is None
    if only_columns or columns > min(_WIDEST_FACTOR, blur.shape[0]):
        return None
    layout = find_layout(blur, problem.observed, problem.dtype)
    column_bytes = 4 * columns * blur.shape[0] * problem.dtype.itemsize  # U, V and their images
    fits = layout.bytes_needed(problem.dtype) + column_bytes <= memory_limit(max_bytes)
    return CorrectedFilter(layout) if fits else None


def has_columns(problem: Problem) -> bool:
    """Whether there is a U."""
    prior = problem.prior
    return prior.mean is not None or (prior.factor is not None and prior.factor.shape[1] > 0)


def without_columns(problem: Problem) -> Problem:
    """The problem with G₀ for G, and with the default variance written out."""
    prior = problem.prior._replace(mean=None, factor=None)
    if prior.var is None and prior.cov is None:
        prior = prior._replace(var=np.ones((), problem.eta.dtype))
    return problem._replace(prior=prior)


def _stationary_inverse(problem: Problem, layout: Layout) -> Operator:
    blur = as_convolution(problem.A)
    assert blur is not None

    def build(layout: Layout) -> Operator:
        signal, noise, scale = _white_noise_model(problem, blur, layout.transform)
        inverse = blur_inverse(blur, layout, signal, noise)
        return inverse if scale is None else Diagonal(scale) @ inverse @ Diagonal(scale)

    if layout.mirrored is None:
        return build(layout)
    # Only the running program can see whether a traced PSF is symmetric, and needs no edge rows.
    symmetric = _is_nearly_mirrored(blur)
    return zero_unless(symmetric, functools.partial(build, layout.mirrored)) + zero_unless(
        ~symmetric, functools.partial(build, layout)
    )


@compiled()
def _is_nearly_mirrored(blur: Convolution) -> Array:
    """Whether the cosine transform diagonalises `blur`, to a relative error of √eps.

    That is enough for a preconditioner, and spares it the edge rows. `is_mirrored` allows only
    rounding errors, since there the filter takes the place of the blur.
    """
    z = rng.uniform(0, (blur.shape[0], 1), blur.dtype)
    filtered = as_filter(spectrum(blur, "cosine"), "cosine") @ z
    return mismatch(blur @ z, filtered) <= epsilon(blur.dtype) ** 0.5


@compiled("transform")
def _white_noise_model(
    problem: Problem, blur: Convolution, transform: str
) -> tuple[Array, Array, Array | None]:
    """The spectrum of G₀, one noise variance η₀², and a scaling for noise that is not white.

    With p the mean power of the blurred signal, pixel i is scaled by √((p + η₀²) / (p + ηᵢ²)).
    """
    prior, kernel = problem.prior, as_convolution(problem.prior.cov)
    signal = jnp.zeros((), problem.eta.dtype) if prior.var is None else prior.var
    if kernel is not None:
        signal = signal + jnp.abs(spectrum(kernel, transform))
    if not problem.eta.ndim:
        return signal, problem.eta**2, None
    noise = jnp.median(problem.eta) ** 2
    power = jnp.mean(spectrum(blur, transform, power=True) * signal)
    return signal, noise, root(divide(power + noise, power + problem.eta**2))


def _is_exact(problem: Problem, layout: Layout, S_inverse: Operator) -> bool:
    """Whether `S_inverse` is exact in theory, and has a measured relative error below √eps."""
    if is_traced((problem, S_inverse)) or problem.eta.ndim:
        return False
    if (kernel := as_convolution(problem.prior.cov)) is not None:
        boundary = "reflect" if layout.transform == "cosine" else "wrap"
        if kernel.boundary != boundary or not is_diagonalised(kernel):
            return False
    return bool(_error(problem, S_inverse) <= epsilon(problem.dtype) ** 0.5)


@compiled()
def _error(problem: Problem, S_inverse: Operator) -> Array:
    """How much one step of iterative refinement would change the image of white noise."""
    model = Model(problem)
    b = model.mask @ rng.uniform(0, (model.m, 1), model.dtype)
    y = S_inverse @ b
    refined = y + S_inverse @ (model.mask @ (b - model.S @ y))
    return mismatch(*((model.G @ model.A.H) @ jnp.hstack([y, refined])).T)


@compiled()
def column_terms(prior: Prior, A: Operator, S_inverse: Operator) -> tuple[Array, Array, Array]:
    """U, Y and (I + VᴴY)⁻¹, given S₀⁻¹."""
    blocks = [] if prior.factor is None else [prior.factor._matrix()]
    if prior.mean is not None:
        blocks.append(jnp.broadcast_to(prior.mean, A.shape[1])[:, None])
    U = jnp.hstack(blocks)
    # A rotation leaves UUᴴ as it is. This one makes V's columns orthogonal, so that Cholesky's
    # accuracy depends neither on their sizes nor on how nearly parallel they were.
    U = U @ svd(frozen(A @ U))[2]
    V = A @ U
    Y = S_inverse @ V
    core = inverse_cholesky(jnp.eye(U.shape[1], dtype=Y.dtype) + inner(V, Y))
    return U, Y, core @ adjoint(core)
