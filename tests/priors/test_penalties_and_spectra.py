"""`from_penalty` and `from_spectrum`, against NumPy's Tikhonov solution and Wiener's filter."""

import gc
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.sparse
from operator_kinds import assert_close, entries, matrix_of

import jorim
from jorim.baselines import bayes
from jorim.operators import Convolution, Diagonal, Identity, as_operator, from_function
from jorim.operators._assembly import sparse_matrix
from jorim.operators._structure import as_convolution, known_diagonal
from jorim.priors import _sparse_lu, from_penalty, from_spectrum

GRID, N = (4, 5), 20
LAPLACIAN = np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])


def differences(n, order=1):
    return np.diff(np.eye(n), order, axis=0)


def stencil(psf, boundary):
    matrix = matrix_of(lambda x: scipy.ndimage.convolve(x, psf, mode=boundary), GRID)
    return Convolution(psf, GRID, boundary=boundary), matrix


def default_ridge(L):
    singular, rank = np.linalg.svd(L, compute_uv=False), np.linalg.matrix_rank(L)
    return 0 if rank == L.shape[1] else singular[rank - 1] / 10


def covariance(L, ridge=None):
    ridge = default_ridge(L) if ridge is None else ridge
    return np.linalg.inv(L.conj().T @ L + ridge**2 * np.eye(L.shape[1]))


def sparse(matrix):
    return scipy.sparse.csr_array(matrix), matrix


PENALTIES = {
    "periodic": lambda: stencil(entries(2, 3) - entries(2, 3).mean(), "wrap"),
    "reflecting": lambda: stencil(LAPLACIAN, "reflect"),
    "one-sided": lambda: stencil(np.array([[1.0, -1]]), "reflect"),
    "no null space": lambda: stencil(LAPLACIAN, "constant"),
    "second differences": lambda: sparse(differences(N, 2)),
    "complex, in SI units": lambda: sparse(1e-12 * differences(N) * np.exp(1j * np.arange(N))),
}


@pytest.mark.parametrize("max_bytes", [2**20, 0], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", PENALTIES)
def test_the_covariance_of_a_penalty(name, max_bytes):
    L, matrix = PENALTIES[name]()
    for ridge in None, 0.3 * abs(matrix).max():
        cov = from_penalty(L, ridge=ridge, max_bytes=max_bytes).cov
        assert cov.in_shape == cov.out_shape == as_operator(L).in_shape
        assert_close(cov.to_dense(), covariance(matrix, ridge), 1e-8)


def test_any_other_operator_needs_a_ridge():
    L = from_function(jnp.diff, N)
    cov = from_penalty(L, ridge=0.5, max_bytes=0).cov
    assert_close(cov.to_dense(), covariance(differences(N), 0.5), 1e-10)
    with pytest.raises(ValueError, match=r"too costly.*Pass ridge"):
        from_penalty(L, max_bytes=0)


def test_bayes_is_general_form_tikhonov():
    A, L, b, eta = entries(12, N), 3 * differences(N, 2), entries(12), 0.2
    R = bayes(jorim.Problem(A, eta, prior=from_penalty(L)))
    stacked = np.vstack([A / eta, L, default_ridge(L) * np.eye(N)])
    assert_close(R(b), np.linalg.lstsq(stacked, np.r_[b / eta, np.zeros(2 * N - 2)])[0], 1e-8)


@pytest.mark.parametrize("name", ["reflecting", "one-sided"])
def test_derivatives_in_the_weight_and_the_ridge(name):
    (L, matrix), x = PENALTIES[name](), entries(N)

    def ours(weight, ridge):
        priors = from_penalty(weight * L), from_penalty(weight * L, ridge=ridge)
        return sum(x @ (prior.cov @ x) for prior in priors)

    def theirs(weight, ridge):
        return x @ (covariance(weight * matrix) + covariance(weight * matrix, ridge)) @ x

    expected = [theirs(*(step + 2)) - theirs(*(2 - step)) for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(
        jax.jit(jax.grad(ours, (0, 1)))(2.0, 2.0), np.divide(expected, 2e-5), 1e-5
    )


def test_a_sparse_factorisation_follows_a_traced_weight_and_cannot_be_saved():
    L, matrix = PENALTIES["second differences"]()
    product = jax.jit(lambda w: from_penalty(w * as_operator(L), max_bytes=0).cov @ entries(N))
    assert_close(product(3.0), covariance(3 * matrix) @ entries(N), 1e-8)
    with pytest.raises(TypeError, match="cannot be stored"):
        jorim.save(io.BytesIO(), from_penalty(L, max_bytes=0).cov)


@pytest.mark.parametrize("max_bytes", [2**20, 0], ids=["dense", "sparse"])
def test_a_null_space_is_seen_through_single_precision(max_bytes, single_precision):
    weights = 1.5 + entries(N - 1)
    matrix = differences(N).T @ (weights[:, None] * differences(N))  # its rows sum to zero
    cov = from_penalty(scipy.sparse.csr_array(matrix), max_bytes=max_bytes).cov
    assert cov.dtype == np.float32
    assert_close(cov.to_dense(), covariance(matrix), 1e-3)


@pytest.mark.parametrize("kind", ["filter", pytest.param("sparse", marks=pytest.mark.slow)])
def test_a_laplacian_on_a_large_grid(kind):
    size = 300
    second = scipy.sparse.csr_array(differences(size).T @ differences(size))
    L = Convolution(LAPLACIAN, (size, size))
    cov = from_penalty(L if kind == "filter" else scipy.sparse.kronsum(second, second)).cov
    line = 2 - 2 * np.cos(np.pi * np.arange(size) / size)
    x = np.random.default_rng(0).normal(size=(size, size))
    expected = scipy.fft.idctn(
        scipy.fft.dctn(x) / (np.add.outer(line, line) ** 2 + line[1] ** 2 / 100)
    )
    assert_close(cov @ x.ravel(), expected.ravel(), 1e-4)


def test_the_algebra_of_sparse_parts_is_assembled():
    (L, matrix), values = stencil(entries(2, 5) * 1j, "reflect"), entries(N)
    op = (2 * Diagonal(values) @ L).T + Identity(N) - L.H
    expected = (2 * values[:, None] * matrix).T + np.eye(N) - matrix.conj().T
    assert_close(sparse_matrix(op).toarray(), expected)
    assert sparse_matrix(op + np.eye(N)) is None


@pytest.mark.parametrize("max_bytes", [2**20, 0], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", ["reflecting", "second differences"])
def test_penalties_that_leave_no_finite_variance(name, max_bytes):
    L = as_operator(PENALTIES[name]()[0])
    with pytest.raises(ValueError, match="null space, and ridge = 0"):
        from_penalty(L, ridge=0, max_bytes=max_bytes)
    with pytest.raises(ValueError, match="must not be zero"):
        from_penalty(
            jax.tree.map(lambda x: 0 * x if x.dtype == float else x, L), max_bytes=max_bytes
        )


def test_a_null_space_of_many_dimensions():
    wide = differences(N)[:3]
    regions = np.delete(differences(90) * np.linspace(1, 2, 89)[:, None], slice(2, None, 3), 0)
    for L in wide, wide.T @ wide, regions:
        cov = from_penalty(scipy.sparse.csr_array(L), max_bytes=0).cov
        assert_close(cov.to_dense(), covariance(L), 1e-5)


def grid_differences(size):
    D, same = scipy.sparse.csr_array(differences(size)), scipy.sparse.eye_array(size)
    return scipy.sparse.vstack([scipy.sparse.kron(D, same), scipy.sparse.kron(same, D)]).tocsr()


def test_the_size_of_sparse_factors_is_known_within_a_factor_of_two():
    L = grid_differences(130)
    gram = (L.T @ L).tocsc()
    size = 20 * _sparse_lu._factorize(gram + scipy.sparse.eye_array(130**2)).nnz
    assert _sparse_lu.factors_fit(gram, 1, 2 * size)
    assert not _sparse_lu.factors_fit(gram, 1, size / 2)


def test_factors_above_max_bytes_give_way_to_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(jorim.priors._penalty, "_SMALL_FACTORS", 0)
    L, matrix = PENALTIES["second differences"]()
    cov = from_penalty(L, ridge=0.5, max_bytes=100).cov
    jorim.save(io.BytesIO(), cov)  # a factorisation could not be
    assert_close(cov.to_dense(), covariance(matrix, 0.5), 1e-10)
    with pytest.raises(ValueError, match=r"within max_bytes\. Pass ridge"):
        from_penalty(L, max_bytes=100)


@pytest.mark.slow
def test_a_prior_that_is_dropped_right_after_a_call_is_not_factorised_again():
    (L, matrix), x = PENALTIES["second differences"](), entries(N)
    before = _sparse_lu._revived.cache_info()
    found = from_penalty(L, ridge=0.5, max_bytes=0).cov(x)
    assert found.is_ready() and _sparse_lu._revived.cache_info() == before
    assert_close(found, covariance(matrix, 0.5) @ x, 1e-10)


@pytest.mark.slow
def test_sparse_factors_live_as_long_as_some_copy_of_their_operator():
    (L, matrix), x = PENALTIES["second differences"](), entries(N)
    prior = from_penalty(L, ridge=0.5, max_bytes=0)
    factorization = prior.cov._handle.operator
    copy = jax.jit(lambda prior: prior)(prior)
    program = jax.jit(lambda prior: prior.cov @ x)
    leaves, structure = jax.tree.flatten(prior)
    jorim.solve(jorim.Problem(np.eye(N), 0.1, prior=prior), 1)
    del prior
    gc.collect()
    assert factorization.living_solver() is not None
    del copy
    gc.collect()
    assert factorization.living_solver() is None
    assert_close(program(structure.unflatten(leaves)), covariance(matrix, 0.5) @ x, 1e-10)


@pytest.mark.parametrize("kind", ["dense", "sparse", "filter"])
def test_variances_too_far_apart_for_single_precision(kind, single_precision):
    L = Convolution([1.0, -2, 1], 150) if kind == "filter" else sparse(differences(150, 2))[0]
    limit = {"max_bytes": 0} if kind == "sparse" else {}
    with pytest.warns(UserWarning, match="more than float32 holds.*float64") as caught:
        from_penalty(L, **limit)
    assert caught[0].filename == __file__
    from_penalty(L, ridge=0.01, **limit)


def test_the_gradient_asks_for_full_precision():
    def loss(weight):
        return from_penalty(weight * differences(N)).cov.to_dense().sum()

    program = jax.jit(jax.grad(loss)).lower(1.0).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("name", ["second differences", "complex, in SI units"])
def test_double_precision_reaches_the_thread_of_a_callback(name):
    """The mode is set for the whole process as a user's is, and for this thread by the context."""
    (L, matrix), x = PENALTIES[name](), entries(N, 2000)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64():
            cov = from_penalty(L, max_bytes=0).cov
            found = jax.jit(lambda x: (cov @ jnp.sin(x), cov @ jnp.cos(x)))(x)
            assert_close(found, [covariance(matrix) @ f(x) for f in (np.sin, np.cos)], 1e-8)
    finally:
        jax.config.update("jax_enable_x64", True)


def filtered(gains):
    return matrix_of(lambda x: np.fft.ifftn(gains * np.fft.fftn(x)), gains.shape)


POWER = abs(np.fft.fftn(entries(*GRID))) ** 2


@pytest.mark.parametrize(("power", "dtype"), [(POWER, float), (abs(entries(*GRID)), complex)])
def test_the_covariance_of_a_spectrum(power, dtype):
    prior = from_spectrum(power, mean=2.0)
    assert prior.cov.dtype == dtype and prior.mean == 2
    assert_close(prior.cov.to_dense(), filtered(power))
    assert_close(jax.jit(from_spectrum)(power.astype(dtype)).cov.to_dense(), filtered(power))


@pytest.mark.parametrize("grid", [(4, 5), (6, 8), (4, 3, 2)])
def test_an_oblique_spectrum_is_real_on_an_even_grid(grid):
    power = 1 / (1 + 30 * sum(np.ix_(*map(np.fft.fftfreq, grid))) ** 2)
    assert_close(from_spectrum(power).cov.to_dense(), filtered(power).real)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_may_leave_a_spectrum_negative(dtype):
    lags = 64 * np.fft.fftfreq(64)
    autocovariance = (1e-12 * np.exp(-np.add.outer(lags**2, lags**2) / 18)).astype(dtype)
    power = scipy.fft.fft2(autocovariance).real
    assert power.min() < 0
    assert_close(
        from_spectrum(power).cov(scipy.signal.unit_impulse((64, 64))), autocovariance, 1e-5
    )


@pytest.mark.parametrize("grid", [(9, 11), (8, 11), (8, 12), (16,)])
def test_a_spectrum_with_zero_in_the_middle(grid):
    squares = sum(k**2 for k in np.ix_(*map(np.fft.fftfreq, grid)))
    with pytest.warns(UserWarning, match="ifftshift") as caught:
        from_spectrum(np.fft.fftshift(1 / (1e-3 + squares) ** 1.5))
    assert caught[0].filename == __file__
    for meant in squares, np.ones(grid), np.zeros(grid):
        from_spectrum(meant)


def test_a_filter_knows_its_diagonal_and_its_kernel():
    real, one_sided = from_spectrum(POWER), from_spectrum(abs(entries(*GRID)))
    for prior in real, one_sided, from_penalty(PENALTIES["reflecting"]()[0]):
        matrix = np.asarray(prior.cov.to_dense())
        assert_close(jax.jit(known_diagonal)(prior.cov), np.diag(matrix))
        assert_close(as_convolution(prior.cov).to_dense(), matrix)


@pytest.mark.slow
def test_bayes_is_wieners_filter_and_can_be_saved():
    grid, psf, eta = (48, 45), entries(3, 3), 0.1  # too large for a stored inverse
    power = 1 / (0.01 + np.add.outer(*(np.fft.fftfreq(size) ** 2 for size in grid)))
    blur = Convolution(psf, grid, boundary="wrap")
    R = bayes(jorim.Problem(blur, eta, prior=from_spectrum(power)))
    jorim.save(file := io.BytesIO(), R)
    impulse, b = scipy.signal.unit_impulse(grid), entries(*grid)
    response = np.fft.fftn(scipy.ndimage.convolve(impulse, psf, mode="wrap"))
    wiener = response.conj() * power / (abs(response) ** 2 * power + eta**2)
    expected = np.fft.ifftn(wiener * np.fft.fftn(b)).real
    assert_close(jorim.load(io.BytesIO(file.getvalue()))(b), expected, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("boundary", "mean"), [("wrap", None), ("reflect", 5 + entries(N))])
def test_a_blur_and_a_weak_ridge_in_single_precision(boundary, mean, single_precision):
    (A, blur), (L, matrix) = stencil(abs(LAPLACIAN) / 8, boundary), stencil(LAPLACIAN, boundary)
    R = bayes(jorim.Problem(A, 0.1, prior=from_penalty(L, ridge=1e-3, mean=mean)))
    G = covariance(matrix, 1e-3) + (0 if mean is None else np.outer(mean, mean))
    expected = G @ blur.T @ np.linalg.inv(blur @ G @ blur.T + 0.1**2 * np.eye(N))
    assert_close(R.to_dense(), expected, 1e-4)


@pytest.mark.parametrize(
    ("power", "message"),
    [(1.0, "shape"), ([], "shape"), ([1, -1], "negative"), ([1, 1j], "real"), ([np.inf], "finite")],
)
def test_bad_spectra(power, message):
    with pytest.raises(ValueError, match=f"power must .*{message}"):
        from_spectrum(power)
