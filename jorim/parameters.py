"""Rules that choose Tikhonov's eta from the data b.

For A = U·diag(σ)·Vᴴ, each rule needs only the σ and how ‖b‖² spreads over the columns of U.

- For a dense or small A these come from its SVD, and for a convolution that a fast transform
  diagonalises from that transform. The result is exact, and works under `jit` and `vmap`.
- Any other A is bidiagonalised, matrix-free and outside `jit`, until bounds show that more steps
  would not change the answer. A `ConvergenceWarning` says if `max_steps` were too few for that.

The result has no derivative. It is the eta for the default prior: with a prior in physical units,
a `Problem` takes the noise's standard deviation instead.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jax import Array, lax

from jorim._core import probes
from jorim._core.arrays import (
    MAX_BYTES,
    as_array,
    as_count,
    as_flat,
    as_scalar,
    epsilon,
    is_traced,
    real_dtype,
)
from jorim._core.control import compiled, frozen
from jorim._core.linalg import adjoint, divide
from jorim._model.status import ConvergenceWarning
from jorim.baselines._golub_kahan import Recurrence, rank_floor
from jorim.baselines._truncated import prefers_svd, require_svd_memory
from jorim.operators import Convolution, Operator, as_operator
from jorim.operators._base import common_dtype
from jorim.operators._convolution import (
    as_convolution,
    is_diagonalised,
    nearest_transform,
    spectrum,
)

__all__ = ["discrepancy", "gcv", "l_curve"]

_TRACE_PROBES = 7
_STEPS_AT_A_TIME = 64
_MAX_STEPS = 2048


def gcv(A: Any, b: Any, *, max_steps: int = _MAX_STEPS, max_bytes: float = MAX_BYTES) -> Array:
    """The global minimum of generalised cross-validation, ‖b − ARb‖² / tr(I − AR)².

    R is the Tikhonov inverse. On the matrix-free path the trace is estimated from fixed probes.

    A minimum with tr(I − AR) < 1 counts only if there is no other. It reflects the noise in the
    last coefficient of b, and would leave the solution all but unregularized.

    >>> A, x = jorim.testproblems.heat(64)
    >>> b = jorim.testproblems.add_noise(A @ x, 0.01)
    >>> bool(1e-4 < gcv(A, b) < 1e-2)
    True
    """
    return _choose(_cross_validate, *_checked(A, b), max_steps, max_bytes, needs_trace=True)


def discrepancy(
    A: Any, b: Any, noise_norm: Any, *, max_steps: int = _MAX_STEPS, max_bytes: float = MAX_BYTES
) -> Array:
    """The eta at which the residual ‖b − ARb‖ equals `noise_norm` (Morozov's principle).

    If there is none, it raises a `ValueError`, or returns NaN under `jit`.

    >>> print(f"{discrepancy(jnp.eye(4), jnp.ones(4), noise_norm=1.0):.3f}")
    1.000
    """
    (A, b), noise_norm = _checked(A, b), as_scalar(noise_norm, "noise_norm", positive=True)
    peak = jnp.max(jnp.abs(b))
    norm = peak * jnp.linalg.norm(divide(b, peak))
    if not is_traced((norm, noise_norm)) and noise_norm >= norm:
        raise ValueError(f"noise_norm must be below ‖b‖ = {norm:g}, got {noise_norm:g}")
    eta = _choose(_match_residual, A, b, max_steps, max_bytes, divide(noise_norm, norm))
    if not is_traced(eta) and jnp.isnan(eta):
        raise ValueError(
            f"noise_norm must be above the residual of least squares, got {noise_norm:g}: "
            "no eta fits b that closely"
        )
    return eta


def l_curve(A: Any, b: Any, *, max_steps: int = _MAX_STEPS, max_bytes: float = MAX_BYTES) -> Array:
    """The corner of the curve (log ‖b − ARb‖, log ‖Rb‖): its point of greatest curvature.

    The search runs between the smallest and the largest singular value of A.

    >>> A, x = jorim.testproblems.heat(64)
    >>> b = jorim.testproblems.add_noise(A @ x, 0.01)
    >>> bool(1e-4 < l_curve(A, b) < 1e-2)
    True
    """
    return _choose(_find_corner, *_checked(A, b), max_steps, max_bytes)


def _checked(A: Any, b: Any) -> tuple[Operator, Array]:
    A = as_operator(A, "A")
    return frozen(A), frozen(as_flat(as_array(b, "b"), "b", A.out_shape))


class _Spread(NamedTuple):
    """Shares that sum to 1, at singular values of which the largest is about 1."""

    sigma: np.ndarray
    shares: np.ndarray

    def moment(self, eta: float, passed: int, damped: int) -> float:
        """The mean of φ^passed · (1 − φ)^damped, for the filter factors φ = σ² / (σ² + eta²)."""
        ratio = (self.sigma / eta) ** 2
        return float(self.shares @ (ratio**passed / (1 + ratio) ** (passed + damped)))


class _Spectrum(NamedTuple):
    data: _Spread  # of ‖b‖², so that moment(eta, 0, 2) is the relative squared residual
    trace: _Spread  # of all directions alike, so that moment(eta, 0, 1) is tr(I − AR) / m
    measurements: float  # m
    floor: float  # the least eta that rounding leaves a meaning


_Rule = Callable[..., float]


def _cross_validate(spectrum: _Spectrum) -> float:
    def score(eta: float) -> float:
        return spectrum.data.moment(eta, 0, 2) / spectrum.trace.moment(eta, 0, 1) ** 2

    def interpolates(eta: float) -> bool:
        return spectrum.measurements * spectrum.trace.moment(eta, 0, 1) < 1

    return _minimize(score, spectrum.floor, 1e3, last_resort=interpolates)


def _match_residual(spectrum: _Spectrum, relative_noise: Any) -> float:
    def excess(log_eta: float) -> float:
        return math.sqrt(spectrum.data.moment(math.exp(log_eta), 0, 2)) - float(relative_noise)

    low, high = math.log(spectrum.floor), math.log(1e8)
    if not excess(low) <= 0 <= excess(high):
        return math.nan
    return math.exp(scipy.optimize.brentq(excess, low, high))


def _find_corner(spectrum: _Spectrum) -> float:
    def negative_curvature(eta: float) -> float:
        # ‖b − ARb‖², eta²‖Rb‖², and half the derivative of the first by log eta².
        residual, penalty, growth = (
            spectrum.data.moment(eta, *p) for p in [(0, 2), (1, 1), (1, 2)]
        )
        slope = residual / penalty
        return slope * (1 + slope - residual / (2 * growth)) / (1 + slope**2) ** 1.5

    sigma = spectrum.data.sigma
    if not spectrum.data.shares[sigma > 0].any():  # Rb is 0 whatever eta
        return 1.0
    return _minimize(negative_curvature, sigma[sigma > 0].min(), 1.0)


def _minimize(
    function: Callable[[float], float],
    low: float,
    high: float,
    last_resort: Callable[[float], bool] = lambda _: False,
) -> float:
    """The global minimum. Filter factors take a decade to turn, so no dip escapes the grid."""
    grid = np.geomspace(low, high, 3 + int(12 * math.log10(high / low)))
    values = np.array([math.inf, *map(function, grid), math.inf])
    dips = np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] <= values[2:]))

    def refine(dip: Any) -> Any:
        bounds = np.log(np.sort(grid[[max(dip - 1, 0), min(dip + 1, len(grid) - 1)]]))
        return scipy.optimize.minimize_scalar(lambda t: function(math.exp(t)), bounds=bounds)

    preferred = [dip for dip in dips if not last_resort(grid[dip])] or list(dips)
    deepest = sorted(preferred, key=lambda dip: values[dip + 1])[:3]
    return math.exp(min(map(refine, deepest), key=lambda result: result.fun).x)


def _choose(
    rule: _Rule,
    A: Operator,
    b: Array,
    max_steps: int,
    max_bytes: float,
    *arguments: Array,
    needs_trace: bool = False,
) -> Array:
    max_steps = as_count(max_steps, "max_steps", least=1)
    dtype = real_dtype(common_dtype((A, b)))
    if not is_traced(b) and not np.asarray(b).any():
        raise ValueError("b must not be all zero: it would say nothing about eta")
    if (convolution := as_convolution(A)) and is_diagonalised(convolution):
        decomposition = _by_transform(convolution, b)
    elif prefers_svd(A):
        require_svd_memory(A, max_bytes, "Pass A as a sparse matrix or function")
        decomposition = _by_svd(A, b)
    else:
        return jnp.asarray(_by_quadrature(rule, A, b, max_steps, needs_trace, *arguments), dtype)

    def search(*parts: Any) -> np.ndarray:
        return np.asarray(_exactly(rule, epsilon(dtype), *map(np.asarray, parts)), dtype)

    parts = frozen((*decomposition, *arguments))
    if is_traced(parts):
        result = jax.ShapeDtypeStruct((), dtype)
        return jax.pure_callback(search, result, *parts, vmap_method="sequential")
    _require_nonzero(decomposition[0])
    return jnp.asarray(search(*parts))


def _require_nonzero(entries: Any) -> None:
    if not np.any(entries):
        raise ValueError("A must not be zero, nor its adjoint map b to zero")


@compiled()
def _by_transform(A: Convolution, b: Array) -> tuple[Array, Array, Array]:
    """The singular values, b's squared coefficient for each, and how often each counts."""
    transform = nearest_transform(A)
    image = divide(b, jnp.max(jnp.abs(b))).reshape(A.out_shape)
    if transform == "cosine":
        squares = sum(jax.scipy.fft.dctn(x, norm="ortho") ** 2 for x in (image.real, image.imag))
    else:
        squares = jnp.abs(jnp.fft.fftn(image)) ** 2
    sigma = jnp.abs(spectrum(A, transform)).ravel()
    sigma = jnp.where(sigma <= 8 * epsilon(sigma.dtype) * sigma.max(), 0, sigma)
    return sigma, jnp.ravel(squares), jnp.ones_like(sigma)


@compiled()
def _by_svd(A: Operator, b: Array) -> tuple[Array, Array, Array]:
    """As `_by_transform`, with one more singular value of 0 for all that is outside A's range."""
    U, sigma, _ = jnp.linalg.svd(A.to_dense(max_bytes=math.inf), full_matrices=False)
    sigma = jnp.where(sigma <= rank_floor(A.shape, sigma.dtype) * sigma[0], 0, sigma)
    b = divide(b, jnp.max(jnp.abs(b)))
    coefficients, extra = adjoint(U) @ b, len(b) - len(sigma)
    outside = jnp.sum(jnp.abs(b - U @ coefficients) ** 2) if extra else 0
    return (
        jnp.append(sigma, 0),
        jnp.append(jnp.abs(coefficients) ** 2, outside),
        jnp.append(jnp.ones_like(sigma), extra),
    )


def _exactly(rule: _Rule, precision: float, *parts: np.ndarray) -> float:
    sigma, squares, counts, *arguments = (part.astype(float) for part in parts)
    scale = sigma.max()
    if not (scale > 0 and squares.sum() > 0):  # only under jit, which skips the checks
        return math.nan
    data, trace = (_Spread(sigma / scale, part / part.sum()) for part in (squares, counts))
    return scale * rule(_Spectrum(data, trace, counts.sum(), 8 * precision), *arguments)


def _by_quadrature(
    rule: _Rule, A: Operator, b: Array, max_steps: int, needs_trace: bool, *arguments: Array
) -> float:
    """Golub and von Matt's way: bidiagonalising from a vector gives rules for its moments.

    The Gauss rule is too low and the Gauss–Radau rule too high, so where they agree both are right.
    """
    signs = probes.signs(0, (len(b), _TRACE_PROBES * needs_trace), b.dtype)
    state = Recurrence.start(A, jnp.column_stack([b, signs]))
    entries = np.empty((0, 2, state.w.shape[1]))
    while True:
        target = min(max(2 * len(entries), _STEPS_AT_A_TIME), max_steps)
        while len(entries) < target:
            state, more = _bidiagonalize(A, state)
            if is_traced((more, arguments)):
                raise TypeError("eta cannot be chosen under jit or vmap for a large matrix-free A")
            entries = np.concatenate([entries, more])[:max_steps]
        _require_nonzero(entries[0, 0, 0])
        scale, lower, upper = _quadratures(entries, len(b))
        eta = rule(upper, *arguments)
        if _bounds_agree(lower, upper, upper.floor if math.isnan(eta) else eta):
            break
        if len(entries) == max_steps:
            message = f"eta had not settled after {max_steps} steps: raise max_steps"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
            break
    return scale * eta


@compiled()
def _bidiagonalize(A: Operator, state: Recurrence) -> tuple[Recurrence, Array]:
    def step(state: Recurrence, _: None) -> tuple[Recurrence, Array]:
        state = state.advance(A)  # quadrature does not suffer from lost orthogonality
        return state, jnp.stack([state.alpha, state.beta])

    return lax.scan(step, state, length=_STEPS_AT_A_TIME)


def _quadratures(entries: np.ndarray, m: int) -> tuple[float, _Spectrum, _Spectrum]:
    """The largest singular value, and the Gauss and Gauss–Radau rules: eigenpairs of B·Bᵀ."""
    alphas, betas = entries.transpose(1, 2, 0)
    diagonals = np.pad(alphas**2, ((0, 0), (0, 1))) + np.pad(betas**2, ((0, 0), (1, 0)))
    floor = 1e-6  # these eigenvalues are squares

    def nodes(column: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        beside = alphas[column, : size - 1] * betas[column, : size - 1]
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonals[column, :size], beside)
        return np.sqrt(values * (values > 1e-2 * floor**2 * values[-1])), vectors[0] ** 2

    sizes = len(entries), len(entries) + 1
    gauss, radau = (np.array([nodes(c, size) for c in range(len(alphas))]) for size in sizes)
    scale = radau[:, 0].max()

    def spread(columns: np.ndarray) -> _Spread:
        return _Spread(columns[:, 0].ravel() / scale, columns[:, 1].ravel() / max(len(columns), 1))

    lower, upper = (_Spectrum(spread(r[:1]), spread(r[1:]), m, floor) for r in (gauss, radau))
    return scale, lower, upper


def _bounds_agree(lower: _Spectrum, upper: _Spectrum, eta: float) -> bool:
    """Whether they do at `eta`, and a little below it, so that a dip there is a true one."""
    return all(
        math.isclose(low.moment(point, 0, power), high.moment(point, 0, power), rel_tol=1e-3)
        for low, high, power in [(lower.data, upper.data, 2), (lower.trace, upper.trace, 1)]
        for point in (eta, 0.7 * eta)
    )
