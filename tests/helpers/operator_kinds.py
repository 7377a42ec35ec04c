"""One small operator of every built-in kind, each with its matrix made by NumPy or SciPy.

The entries are a fixed formula, not random: tests/usage/stored holds the same operators.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse

from jorim.operators import Convolution, Dense, Diagonal, Identity, LowRank, Sparse
from jorim.operators._filter import Filter
from jorim.operators._inverse import Inverse
from jorim.operators._plain import Mask

GRID = (2, 3)


def entries(*shape, dtype=float):
    k = np.arange(1.0, np.prod(shape) + 1).reshape(shape)
    values = np.sin(k**2) + 1j * np.cos(k**3)
    return (values if np.issubdtype(dtype, np.complexfloating) else values.real).astype(dtype)


def matrix_of(function, shape):
    """The matrix of a linear NumPy function of images."""
    return np.array([function(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))]).T


def _dense(dtype):
    M = entries(4, 6, dtype=dtype)
    return Dense(M), M


def _sparse(dtype):
    M = np.triu(entries(4, 6, dtype=dtype), 1)
    return Sparse(scipy.sparse.csr_array(M)), M


def _diagonal(dtype):
    values = entries(*GRID, dtype=dtype)
    return Diagonal(values), np.diag(values.ravel())


def _identity(dtype):
    return Identity(GRID, dtype), np.eye(6)


def _low_rank(dtype):
    X, Y = entries(4, 2, dtype=dtype), entries(6, 2, dtype=dtype)
    return LowRank(X, Y), X @ Y.conj().T


def _mask(dtype):
    keep = entries(*GRID) > 0
    return Mask(jnp.asarray(keep)), np.diag(keep.ravel() * 1.0)


def _convolution(dtype):
    psf = entries(2, 3, dtype=dtype)
    matrix = matrix_of(lambda x: scipy.ndimage.convolve(x, psf, mode="constant"), GRID)
    return Convolution(psf, GRID, boundary="constant"), matrix


def _filter(dtype):
    gains = entries(*GRID, dtype=dtype)
    if np.iscomplexobj(gains):
        matrix = matrix_of(lambda x: np.fft.ifftn(gains * np.fft.fftn(x)), GRID)
        return Filter(jnp.asarray(gains), "fourier"), matrix
    matrix = matrix_of(lambda x: scipy.fft.idctn(gains * scipy.fft.dctn(x)), GRID)
    return Filter(jnp.asarray(gains), "cosine"), matrix


def _real_filter(dtype):
    gains = np.fft.fftn(entries(*GRID))
    parts = np.stack([gains.real, gains.imag], axis=-1).astype(np.finfo(dtype).dtype)
    matrix = matrix_of(lambda x: np.fft.ifftn(gains * np.fft.fftn(x)).real, GRID)
    return Filter(jnp.asarray(parts), "real_fourier"), matrix


def _inverse(dtype):
    op, M = _dense(dtype)
    inverse = Inverse(op.H @ op + Identity(6), Identity(6), 50)
    return inverse, np.linalg.inv(M.conj().T @ M + np.eye(6))


def _adjoint(dtype):
    op, M = _dense(dtype)
    return op.H, M.conj().T


def _conjugate(dtype):
    op, M = _dense(dtype)
    return op.H.T, M.conj()


def _reshaped(dtype):
    op, M = _dense(dtype)
    return op.reshape(GRID, (2, 2)), M


def _scaled(dtype):
    (op, M), scalar = _dense(dtype), entries(1, dtype=dtype).item()
    return scalar * op, scalar * M


def _sum(dtype):
    (left, L), (right, R) = _dense(dtype), _low_rank(dtype)
    return left + right, L + R


def _product(dtype):
    (left, L), (right, R) = _dense(dtype), _diagonal(dtype)
    return left @ right, L @ R


KINDS = {
    build.__name__[1:]: build
    for build in (
        *(_dense, _sparse, _diagonal, _identity, _low_rank, _mask, _convolution, _filter),
        *(_real_filter, _inverse, _adjoint, _conjugate, _reshaped, _scaled, _sum, _product),
    )
}


def assert_close(actual, expected, tolerance=1e-12):
    """The same shape, and equal relative to the largest entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def assert_acts_as(op, matrix, tolerance=1e-12):
    """Both products equal those of `matrix`. One program computes them, to compile less."""
    m, n = matrix.shape
    assert op.shape == (m, n)
    X, Y = entries(n, 3, dtype=op.dtype), entries(m, 3, dtype=op.dtype)
    forward, adjoint = _products(op, X, Y)
    assert forward.dtype == adjoint.dtype == op.dtype
    assert_close(forward, matrix @ X, tolerance)
    assert_close(adjoint, matrix.conj().T @ Y, tolerance)


@jax.jit
def _products(op, X, Y):
    return op @ X, op.H @ Y
