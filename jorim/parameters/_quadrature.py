"""The spectrum of a matrix-free operator, by Gauss quadrature (Golub and von Matt, 1997).

The rules need only sums of the form bᴴg(AAᴴ)b. Bidiagonalising A from b gives a small B with

    bᴴg(AAᴴ)b ≈ ‖b‖² · e₁ᵀg(BBᵀ)e₁,

so the eigenvalues of BBᵀ stand for the σ², and the squared first entries of its eigenvectors for
the |uᵢᴴb|² / ‖b‖². For a trace, vectors of random signs take the place of b (Hutchinson's method).
"""

import math

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jorim._core import rng
from jorim._core.arrays import is_traced
from jorim._core.control import compiled, scan
from jorim._linalg.bidiagonal import Products, Recurrence
from jorim._problem.status import warn
from jorim.operators import Operator
from jorim.operators._base import common_dtype
from jorim.parameters._exact_spectrum import require_nonzero
from jorim.parameters._null_space import empty_null_space
from jorim.parameters._rules import Measure, Rule, Spectrum
from jorim.parameters._search import Choice

_TRACE_PROBES = 7
"""With b they make a block of eight. Few will do: the trace is large beside its variance."""

_STEPS_AT_A_TIME = 64
"""The length of the one compiled loop, which is run as often as the bounds need."""

_LEAST_ETA = 1e-6
"""Relative to the largest σ. Its square is then 10⁴ times the rounding error of an eigenvalue."""

_ZERO = 1e-2 * _LEAST_ETA**2
"""An eigenvalue below this fraction of the largest is a rounding error, and is set to zero."""

_AGREEMENT = 1e-3
"""The relative difference allowed between the bounds: far less than the noise in b causes."""

_JUST_BELOW = 0.7
"""The bounds must agree at this fraction of eta too, since they diverge as eta falls."""


def by_quadrature(
    rule: Rule, A: Operator, b: Array, max_steps: int, needs_trace: bool, *arguments: Array
) -> Choice:
    """`rule` on the spectrum from as many steps as it takes, doubling their number each time.

    The Gauss rule is too low and the Gauss–Radau rule too high, so where they agree both are right.
    """
    signs = rng.signs(0, (len(b), _TRACE_PROBES * needs_trace), b.dtype)
    state = _start(A, jnp.column_stack([b, signs]))
    entries = np.empty((0, 2, state.w.shape[1]))
    while True:
        target = min(max(2 * len(entries), _STEPS_AT_A_TIME), max_steps)
        while len(entries) < target:
            state, more = _bidiagonalize(A, state)
            if is_traced((more, arguments)):
                raise TypeError("eta cannot be chosen under jit or vmap for a large matrix-free A")
            entries = np.concatenate([entries, more])[:max_steps]
        require_nonzero(entries[0, 0, 0])
        scale, lower, upper = _quadratures(entries, len(b))
        # An estimated trace cannot tell whether a tall A has lost rank.
        wide = needs_trace and len(b) <= A.shape[1]
        if wide and (empty := empty_null_space(upper, A.shape[1], upper.floor)):
            lower, upper = empty.removed_from(lower), empty.removed_from(upper)
        eta, end = rule(upper, *arguments)
        if _bounds_agree(lower, upper, upper.floor if math.isnan(eta) else eta):
            return Choice(scale * eta, end)
        if len(entries) == max_steps:
            warn(f"eta had not settled after {max_steps} steps: raise max_steps")
            return Choice(scale * eta)


@compiled()
def _start(A: Operator, block: Array) -> Recurrence:
    return Recurrence.start(Products.of(A), block.astype(common_dtype((A, block))))


@compiled()
def _bidiagonalize(A: Operator, state: Recurrence) -> tuple[Recurrence, Array]:
    def step(last: Recurrence, _: None) -> tuple[Recurrence, Array]:
        new = last.advance(Products.of(A))  # quadrature does not suffer from lost orthogonality
        return new, jnp.stack([last.alpha, new.beta])

    return scan(step, state, length=_STEPS_AT_A_TIME)


def _quadratures(entries: np.ndarray, m: int) -> tuple[float, Spectrum, Spectrum]:
    """The largest singular value, and the Gauss and Gauss–Radau rules: eigenpairs of B·Bᵀ."""
    alphas, betas = entries.transpose(1, 2, 0)
    diagonals = np.pad(alphas**2, ((0, 0), (0, 1))) + np.pad(betas**2, ((0, 0), (1, 0)))

    def nodes(column: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        beside = alphas[column, : size - 1] * betas[column, : size - 1]
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonals[column, :size], beside)
        return np.sqrt(values * (values > _ZERO * values[-1])), vectors[0] ** 2

    sizes = len(entries), len(entries) + 1
    gauss, radau = (np.array([nodes(c, size) for c in range(len(alphas))]) for size in sizes)
    scale = radau[:, 0].max()

    def measure(columns: np.ndarray) -> Measure:
        return Measure(columns[:, 0].ravel() / scale, columns[:, 1].ravel() / max(len(columns), 1))

    lower, upper = (Spectrum(measure(r[:1]), measure(r[1:]), m, _LEAST_ETA) for r in (gauss, radau))
    return scale, lower, upper


def _bounds_agree(lower: Spectrum, upper: Spectrum, eta: float) -> bool:
    """Whether they agree at `eta` and a little below it, so that a minimum there is a true one."""
    return all(
        math.isclose(low.moment(point, 0, power), high.moment(point, 0, power), rel_tol=_AGREEMENT)
        for low, high, power in [(lower.data, upper.data, 2), (lower.trace, upper.trace, 1)]
        for point in (eta, _JUST_BELOW * eta)
    )
