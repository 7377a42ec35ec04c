import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jorim import ConvergenceWarning
from jorim.baselines import _truncated, truncated_tikhonov, tsvd
from jorim.operators import Convolution, Diagonal, as_operator, check_adjoint

rng = np.random.default_rng(0)
BUMP = np.outer([1.0, 3, 1], [1.0, 5, 1])
SKEW = rng.random((2, 3))
OPERATORS = {
    "tall": lambda: as_operator(np.random.default_rng(1).random((20, 12))).reshape((3, 4), (4, 5)),
    "wide complex": lambda: as_operator(np.random.default_rng(2).random((9, 14, 2)) @ [1, 1j]),
    "diagonal": lambda: Diagonal(np.arange(12.0).reshape(3, 4) - 4.2j),
    "cosine": lambda: -2 * Convolution(BUMP, (4, 5)),
    "fourier": lambda: Convolution(SKEW + 1j * SKEW[::-1] ** 2, (4, 5), boundary="wrap"),
    "real fourier": lambda: Convolution(SKEW, (4, 5), boundary="wrap"),
    "not diagonalised": lambda: Convolution(SKEW, (4, 5)),
}


def by_numpy(matrix, eta, rank):
    U, sigma, Vh = np.linalg.svd(matrix, full_matrices=False)
    return (U[:, :rank] * (sigma / (sigma**2 + eta**2))[:rank] @ Vh[:rank]).conj().T


def risk(R, matrix, eta):
    return np.linalg.norm(R @ matrix - np.eye(len(R))) ** 2 + eta**2 * np.linalg.norm(R) ** 2


@pytest.mark.parametrize("kind", OPERATORS)
def test_matches_the_svd(kind):
    A = OPERATORS[kind]()
    matrix = np.asarray(A.to_dense())
    sigma = np.linalg.svd(matrix, compute_uv=False)
    rank = next(r for r in (5, 6) if sigma[r] < 0.999 * sigma[r - 1])
    for eta, R in (0, tsvd(A, rank)), (0.7, truncated_tikhonov(A, 0.7, rank)):
        assert (R.in_shape, R.out_shape) == (A.out_shape, A.in_shape)
        assert_allclose(R.to_dense(), by_numpy(matrix, eta, rank), atol=1e-12)


@pytest.mark.parametrize("rank", [0, 2, 4, 20])
def test_a_cut_between_equal_singular_values_is_still_optimal(rank):
    A = OPERATORS["real fourier"]()
    matrix, R = np.asarray(A.to_dense()), np.asarray(truncated_tikhonov(A, 0.7, rank).to_dense())
    assert np.linalg.matrix_rank(R) == rank
    assert_allclose(risk(R, matrix, 0.7), risk(by_numpy(matrix, 0.7, rank), matrix, 0.7))


def test_a_large_blur_stays_a_filter():
    R = tsvd(Convolution(BUMP, (256, 256)), 30_000, max_bytes=1)
    assert sum(leaf.size for leaf in jax.tree.leaves(R)) == 256**2
    assert check_adjoint(R) < 1e-12


@pytest.mark.parametrize("unit", [0.0, 1e-12, 1e12])
def test_rounding_is_not_inverted(unit):
    matrix = unit * rng.standard_normal((20, 3)) @ rng.standard_normal((3, 12))
    R = tsvd(matrix, 5).to_dense()
    assert_allclose(R * (unit or 1), np.linalg.pinv(matrix, rtol=1e-10) * unit, atol=1e-12)


def test_zeros_of_a_blur_are_not_inverted():
    A = Convolution(np.ones(3), 6, boundary="wrap")
    assert_allclose(tsvd(A, 6).to_dense(), np.linalg.pinv(A.to_dense(), rtol=1e-10), atol=1e-12)


def large(sigma):
    """A sparse matrix with these singular values, and the column of each row's entry."""
    columns = np.random.default_rng(0).permutation(len(sigma))
    return scipy.sparse.csr_array((sigma, (np.arange(len(sigma)), columns))), columns


@pytest.mark.parametrize(
    "sigma",
    [
        1e-12 / np.arange(1, 2101) ** 0.2,
        np.r_[3.0, 3, 3, 1e-3, 1e-6, np.zeros(2095)],
        np.r_[3.0, 2, np.zeros(2098)],
        np.r_[5j, 4, -3j, 2, 1 + 1j, np.ones(2095)],
    ],
    ids=["slow decay", "repeated and tiny", "rank two", "complex"],
)
def test_a_large_operator_is_never_formed(sigma):
    A, columns = large(sigma)
    b, expected = rng.standard_normal(2100), np.zeros(2100, sigma.dtype)
    kept = np.flatnonzero(sigma[:5])
    expected[columns[kept]] = b[kept] / sigma[kept]
    x = tsvd(A, 5, max_bytes=2**24) @ b
    assert np.linalg.norm(x - expected) < 1e-8 * np.linalg.norm(expected)


def test_an_unfinished_iteration_is_not_passed_off_as_an_answer(monkeypatch):
    monkeypatch.setattr(_truncated, "_MAX_ITERATIONS", 2)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        R = tsvd(large(1 / np.arange(1, 2101) ** 0.2)[0], 5)
    assert np.isnan(R @ np.ones(2100)).all()


def test_matrix_and_eta_can_be_traced():
    matrices, etas, b = rng.random((2, 6, 4)), np.array([0.1, 2.0]), rng.random(6)
    batch = jax.vmap(lambda A, eta: truncated_tikhonov(A, eta, 2) @ b)(matrices, etas)
    assert_allclose(batch, [by_numpy(A, eta, 2) @ b for A, eta in zip(matrices, etas, strict=True)])


def test_single_precision(single_precision):
    sigma = 1e6 / np.arange(1, 2101)
    for A in large(sigma)[0], np.diag(sigma[:20]):
        x = tsvd(A, 5) @ np.ones(A.shape[0])
        assert x.dtype == np.float32
        assert_allclose(np.sort(x)[-5:], 1 / sigma[:5], rtol=1e-3)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"rank must be at most 2 .* got 3"):
        tsvd(np.ones((2, 5)), 3)
    with pytest.raises(ValueError, match="eta must not be negative"):
        truncated_tikhonov(np.eye(2), -1, 1)
    with pytest.raises(ValueError, match=r"needs about .* bytes"):
        tsvd(Convolution(SKEW, (512, 512)), 100_000)


def test_under_jit_an_infinity_gives_nan_rather_than_a_hang():
    matrix = np.random.default_rng(0).standard_normal((8, 8))
    matrix[0, 0] = np.inf
    assert np.isnan(jax.jit(lambda A: tsvd(A, 2) @ np.ones(8))(matrix)).all()
