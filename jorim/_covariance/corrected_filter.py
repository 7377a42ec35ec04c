"""S⁻¹ for a blur, with a stationary prior plus a term of low rank.

`columns` defines G₀ and S₀, which leave out that term. `edges` inverts S₀ exactly if G₀ is a filter
and the noise is white, and approximately otherwise.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import epsilon, is_sharded, is_single, is_traced
from jorim._core.control import compiled, frozen, zero_unless
from jorim._core.memory import memory_limit
from jorim._covariance.base import Method, Preconditioner
from jorim._covariance.columns import column_bytes, has_few_columns, with_columns
from jorim._covariance.condition import spectral_range
from jorim._covariance.edges import Layout, blur_inverse, find_layout
from jorim._linalg.columns import divide, root
from jorim._model.products import Model
from jorim._model.reduction import count_columns, reduced, without_columns
from jorim._problem.problem import Problem
from jorim.operators import Convolution, Diagonal, Operator
from jorim.operators._checks import mismatch
from jorim.operators._convolution import as_filter, spectrum
from jorim.operators._structure import as_convolution, is_diagonalised


@dataclasses.dataclass(frozen=True)
class CorrectedFilter(Method):
    """A filter, and dense corrections for the rows in which A is none."""

    layout: Layout
    prefers_no_columns = True

    @property
    def work(self) -> float:
        return self.layout.work

    def inverse(self, problem: Problem) -> Preconditioner:
        stationary = without_columns(problem := frozen(problem))
        S_inverse = _stationary_inverse(stationary, self.layout)
        exact = _is_filtered(stationary, self.layout) and not is_traced(S_inverse)
        exact = exact and _error(stationary, S_inverse) <= epsilon(problem.dtype) ** 0.5
        return Preconditioner(with_columns(problem, S_inverse), 1.0 if exact else None)

    def for_lobpcg(self, problem: Problem) -> Preconditioner:
        """A rough bound will do here. It follows from the size of the rounding errors."""
        stationary = without_columns(problem := reduced(frozen(problem)))
        S_inverse = with_columns(problem, _stationary_inverse(stationary, self.layout))
        cancels = count_columns(problem) and is_single(problem.dtype)  # in Woodbury's formula
        near = _is_filtered(stationary, self.layout) and not cancels
        near = near and spectral_range(problem)[1] < (4 * epsilon(problem.dtype)) ** (-2 / 3)
        return Preconditioner(S_inverse, 2.0 if near else None)


def corrected_filter(problem: Problem, max_bytes: float) -> CorrectedFilter | None:
    """The method, if the problem is of this kind and the set-up fits in memory."""
    blur, prior = as_convolution(problem.A), problem.prior
    if blur is None or problem.noise_cov is not None or is_sharded(problem):
        return None
    # Where the variance differs from pixel to pixel, exact edges save fewer steps than they cost.
    if (prior.var is not None and prior.var.ndim) or not has_few_columns(problem):
        return None
    kernel = as_convolution(prior.cov)
    if prior.cov is not None and (kernel is None or kernel.in_shape != blur.in_shape):
        return None
    layout = find_layout(blur, problem.observed, problem.dtype)
    fits = layout.bytes_needed(problem.dtype) + column_bytes(problem) <= memory_limit(max_bytes)
    return CorrectedFilter(layout) if fits else None


def is_rough(problem: Problem) -> bool:
    """Whether it leaves hundreds of steps to do, as for a volume with a prior that is no filter."""
    kernel = as_convolution(problem.prior.cov)
    return kernel is not None and len(kernel.in_shape) > 2 and not is_diagonalised(kernel)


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


def _is_filtered(problem: Problem, layout: Layout) -> bool:
    """Whether the prior and the noise are known to be filters, so that only rounding is left."""
    if is_traced(problem) or problem.eta.ndim:
        return False
    if (kernel := as_convolution(problem.prior.cov)) is None:
        return True
    boundary = "reflect" if layout.transform == "cosine" else "wrap"
    return kernel.boundary == boundary and is_diagonalised(kernel)


@compiled()
def _error(problem: Problem, S_inverse: Operator) -> Array:
    """How much one step of iterative refinement would change the image of white noise."""
    model = Model(problem)
    b = model.mask @ rng.uniform(0, (model.m, 1), model.dtype)
    y = S_inverse @ b
    refined = y + S_inverse @ (model.mask @ (b - model.S @ y))
    return mismatch(*((model.G @ model.A.H) @ jnp.hstack([y, refined])).T)
