"""S⁻¹ for a blur with any edges and dead pixels, as a filter and three small matrices.

S = AGAᴴ + η²I is the covariance of the data, for a prior with second moment G. This is the
capacitance matrix method: A equals a filter C, periodic or mirrored, in all but a few rows, those
of dead pixels and those whose PSF reaches over the edge. If G is a filter too, then so are

    T = (CGCᴴ + η²)⁻¹     the inverse of S, if A were C
    R = GCᴴT              the best inverse then
    Γ = η²GT              the covariance of its error

Woodbury's formula removes the rows where C is wrong, and block elimination puts those that are
observed back as they are in A. With D and E the matrices that select these two sets of rows,
and B = EA,

    M = (DTDᴴ)⁻¹,  W = T − TDᴴMDT        the inverse of S on the rows that are left
    X = BRDᴴ,  Σ = BΓBᴴ + XMXᴴ + η²      the Schur complement of the edge rows in S
    Z = Eᴴ − WCGBᴴ = Eᴴ − RᴴBᴴ + TDᴴMXᴴ
    S⁻¹ = W + ZΣ⁻¹Zᴴ

Σ is a sum of positive terms, so nothing cancels in it. No row is ever filtered: an entry of a
filter depends on the offset between two pixels alone, and is read from its kernel.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jorim._core.arrays import epsilon, is_complex, is_traced, real_dtype
from jorim._core.batches import map_in_batches
from jorim._core.control import compiled
from jorim._linalg.columns import adjoint, inner
from jorim.operators import Convolution, Dense, Identity, Operator, Sparse
from jorim.operators._convolution import as_filter, spectrum
from jorim.operators._plain import Mask
from jorim.operators._structure import is_diagonalised

_FLOOR_EXPONENT = 2 / 3
"""A product's rounding error is up to eps·cond(S)^(3/2), so η² is kept above eps^(2/3)·‖S‖."""

_CHUNK = 32
"""Columns of a filter that are read at once: few enough to stay in the cache."""

_MATRICES = 8
"""How many matrices of the size of M the set-up holds at its peak. BΓ counts for two."""

_TAP_BYTES = 160
"""The peak memory of building B twice as a sparse matrix, for each entry."""

_INDEX_BYTES = 8
"""The row and the column of one entry of B."""


class Layout(NamedTuple):
    """Where A is not the filter that `transform` diagonalises. Rows are flat indices."""

    transform: str
    taps: np.ndarray  # the flat indices of the PSF's entries that may not be zero
    wrong: np.ndarray  # the rows of D
    edge: np.ndarray  # the rows of E
    mirrored: "Layout | None" = None  # what would do instead, should a traced PSF be symmetric

    @property
    def work(self) -> float:
        """Multiply-adds of set-up: about k³ for each inverse, and three products with X."""
        d, e = len(self.wrong), len(self.edge)
        return d**3 + e**3 + d * e * (d + e)

    def bytes_kept(self, dtype: np.dtype) -> int:
        """The size of the result: M's root, XM, Σ⁻¹, and the entries of B with their indices."""
        d, e = len(self.wrong), len(self.edge)
        entries = e * len(self.taps)
        return (d * d + d * e + e * e + entries) * dtype.itemsize + entries * _INDEX_BYTES

    def bytes_needed(self, dtype: np.dtype) -> int:
        """The peak memory of the set-up."""
        matrices = _MATRICES * len(self.wrong) ** 2 * dtype.itemsize
        return matrices + _TAP_BYTES * len(self.edge) * len(self.taps)


def find_layout(blur: Convolution, observed: Array | None, dtype: np.dtype) -> Layout:
    """The rows to correct. A traced PSF counts as free of zeros, and a traced mask as all true."""
    known = not is_traced(blur)
    taps = np.flatnonzero(np.asarray(blur.psf)) if known else np.arange(blur.psf.size)
    transform = "fourier" if is_complex(dtype) else "real_fourier"
    crosses = np.zeros(blur.in_shape, bool)
    if not is_diagonalised(blur):
        pixels = np.indices(blur.in_shape, sparse=True)
        for i, offsets, size in zip(pixels, _offsets(blur, taps), blur.in_shape, strict=True):
            crosses |= (i + offsets.min(initial=0) < 0) | (i + offsets.max(initial=0) >= size)
    elif blur.boundary == "reflect":
        transform = "cosine"
    edge = crosses.ravel()
    alive = np.ones_like(edge) if observed is None or is_traced(observed) else np.asarray(observed)
    layout = Layout(transform, taps, np.flatnonzero(edge | ~alive), np.flatnonzero(edge & alive))
    if known or blur.boundary != "reflect" or is_complex(blur.dtype):
        return layout
    return layout._replace(mirrored=Layout("cosine", taps, np.flatnonzero(~alive), taps[:0]))


def blur_inverse(blur: Convolution, layout: Layout, signal: Array, noise: Array) -> Operator:
    """S⁻¹ on the observed rows, for a G with the spectrum `signal` and the variance `noise` = η².

    If η² is too small for this precision, it is the inverse for a larger one.
    """
    transform, grid, n = layout.transform, blur.in_shape, blur.shape[0]
    spectra = _spectra(blur, signal, noise, transform)
    T = as_filter(spectra.T, transform)
    if not len(layout.wrong):
        return T
    band, B, B_on_band = _edge_rows(blur, layout) if len(layout.edge) else (None, None, None)
    root, XM, Sigma_inverse = _matrices(spectra, layout.wrong, band, B_on_band, transform)
    kept = Mask(jnp.asarray(~np.isin(np.arange(n), layout.wrong)))
    D = _selection(layout.wrong, n, T.dtype)
    M = Dense(root).H @ Dense(root)  # multiplied out, it would lose eps·cond(S)²
    W = kept @ T @ (Identity(grid) - D.H @ M @ D @ T) @ kept
    if B is None or XM is None or Sigma_inverse is None:
        return W
    E, R = _selection(layout.edge, n, T.dtype), as_filter(spectra.R, transform)
    Zh = E - B @ R + Dense(XM) @ D @ T
    # W + ZΣ⁻¹Zᴴ, arranged so that a product applies W and Σ⁻¹ only once.
    spread = E.H - kept @ as_filter(spectra.CG, transform) @ B.H
    return (W + E.H @ E) @ (kept + spread @ Dense(Sigma_inverse) @ Zh)


class _Spectra(NamedTuple):
    """The eigenvalues of the filters T, R, Γ and CG, and the η² that they were made with."""

    T: Array
    R: Array
    Gamma: Array
    CG: Array
    noise: Array


@compiled("transform")
def _spectra(blur: Convolution, signal: Array, noise: Array, transform: str) -> _Spectra:
    C = spectrum(blur, transform)
    power = jnp.abs(C) ** 2 * signal
    noise = jnp.maximum(noise, epsilon(power.dtype) ** _FLOOR_EXPONENT * jnp.max(power))
    noise = jnp.where(noise == 0, 1, noise)
    T = 1 / (power + noise)
    return _Spectra(T, signal * jnp.conj(C) * T, noise * signal * T, C * signal, noise)


def _offsets(blur: Convolution, taps: np.ndarray) -> list[np.ndarray]:
    """Along each axis, the offsets from a pixel to those that the PSF's `taps` weight."""
    indices = np.unravel_index(taps, blur.psf.shape)
    return [size // 2 - index for size, index in zip(blur.psf.shape, indices, strict=True)]


def _selection(rows: np.ndarray, n: int, dtype: np.dtype) -> Operator:
    ones = np.ones(len(rows), real_dtype(dtype))
    return Sparse(scipy.sparse.coo_array((ones, (np.arange(len(rows)), rows)), (len(rows), n)))


def _edge_rows(blur: Convolution, layout: Layout) -> tuple[np.ndarray, Operator, Operator]:
    """The indices of B's non-zero columns, a band along the edge; B; and those columns."""
    grid = blur.in_shape
    margins = [(size, size) for size in blur.psf.shape]
    # Numbered from 1 and extended as an image is, so that 0 marks what lies outside.
    numbers = 1 + np.arange(math.prod(grid)).reshape(grid)
    numbers = np.pad(numbers, margins, "symmetric" if blur.boundary == "reflect" else "constant")
    axes = zip(
        np.unravel_index(layout.edge, grid), _offsets(blur, layout.taps), margins, strict=True
    )
    sources = numbers[tuple(i[:, None] + offsets + margin for i, offsets, (margin, _) in axes)] - 1
    rows, taps = np.nonzero(sources >= 0)
    columns, values = sources[rows, taps], blur.psf.ravel()[layout.taps[taps]]
    band = np.union1d(columns, layout.edge)

    def matrix(columns: np.ndarray, width: int) -> Operator:
        with jax.ensure_compile_time_eval():
            indices = jnp.asarray(np.stack([rows, columns], axis=1))
        from jax.experimental.sparse import BCOO

        return Sparse(BCOO((values, indices), shape=(len(layout.edge), width)))

    return band, matrix(columns, blur.shape[1]), matrix(np.searchsorted(band, columns), len(band))


@compiled("transform")
def _matrices(
    spectra: _Spectra, wrong: Any, band: Any, B: Operator | None, transform: str
) -> tuple[Array, Array | None, Array | None]:
    """A root of M = rootᴴ·root; XM; and Σ⁻¹. B has only its columns in `band`."""
    T, R, Gamma = (_entries(g, transform) for g in (spectra.T, spectra.R, spectra.Gamma))
    L = jnp.linalg.cholesky(T(wrong, wrong), symmetrize_input=False)
    root = solve_triangular(L, jnp.eye(len(L), dtype=L.dtype), lower=True)
    if B is None:
        return root, None, None
    Xh = _by_chunks(lambda columns: B @ R(band, columns), wrong)
    half = solve_triangular(L, Xh, lower=True)
    XM = adjoint(solve_triangular(L, half, lower=True, trans="C"))
    GammaBh = _by_chunks(lambda columns: B @ Gamma(band, columns), band)
    Sigma = _by_chunks(lambda columns: B @ GammaBh[:, columns], jnp.arange(B.shape[0]))
    identity = jnp.eye(len(Sigma), dtype=Sigma.dtype)
    Sigma += inner(half, half) + spectra.noise * identity
    return root, XM, cho_solve((jnp.linalg.cholesky(Sigma), True), identity)


def _by_chunks(function: Callable[[Array], Array], columns: Array) -> Array:
    """The adjoint of `function(columns)`, a matrix with one column for each index."""
    return map_in_batches(lambda chunk: adjoint(function(chunk)), columns, _CHUNK)


def _entries(values: Array, transform: str) -> Callable[[Array, Array], Array]:
    """A function from flat rows and columns to that block of the filter with this spectrum."""
    grid, mirrored = values.shape, transform == "cosine"
    if mirrored:  # a periodic filter of the image and its mirror images, twice as long each way
        values = jnp.pad(values, [(0, 1)] * values.ndim)
        values = jnp.pad(values, [(0, size - 1) for size in grid], mode="reflect")
    kernel = jnp.fft.ifftn(values)
    kernel = kernel if transform == "fourier" else kernel.real

    def block(rows: Array, columns: Array) -> Array:
        pairs = zip(jnp.unravel_index(rows, grid), jnp.unravel_index(columns, grid), strict=True)
        offsets = [[i[:, None] - j[None], *[i[:, None] + j[None] + 1] * mirrored] for i, j in pairs]
        # Indexed by axis, a single entry makes XLA give the FFT a layout that it then rejects.
        first, *images = (
            kernel.ravel()[jnp.ravel_multi_index(offset, kernel.shape, mode="wrap")]
            for offset in itertools.product(*offsets)
        )
        return sum(images, first)

    return block
