import jax
import numpy as np
import pytest
import scipy.sparse
from oracle import Oracle, problem_from, with_spectrum

import jorim
from jorim.baselines import bayes, tikhonov
from jorim.operators import Convolution, Dense, from_function

RNG = np.random.default_rng(0)
SYMMETRIC, SKEW = np.outer([1, 2, 1], [1, 4, 1]) / 24, RNG.uniform(size=(2, 3))


def normal_equations(A, eta):
    return np.linalg.solve(A.conj().T @ A + eta**2 * np.eye(A.shape[1]), A.conj().T)


@pytest.mark.parametrize("max_bytes", [2**30, 0], ids=["stored", "inner solve"])
@pytest.mark.parametrize(("m", "n", "complex_"), [(30, 12, False), (12, 30, True)])
def test_tikhonov_solves_the_normal_equations(m, n, complex_, max_bytes):
    A = with_spectrum(np.random.default_rng(1), m, n, np.logspace(0, -4, 12), complex_)
    R = tikhonov(A, 0.01, max_bytes=max_bytes)
    assert isinstance(R, Dense) == bool(max_bytes)
    np.testing.assert_allclose(R.to_dense(), normal_equations(A, 0.01), atol=1e-7)


@pytest.mark.sample("psf0*", "psf1*", "psf2*")
@pytest.mark.parametrize(
    ("psf", "boundary", "is_filter"),
    [
        (SYMMETRIC, "reflect", True),
        (SKEW, "wrap", True),
        (SKEW * (1 + 2j), "wrap", True),
        (SKEW, "reflect", False),
        (SYMMETRIC, "constant", False),
    ],
)
def test_tikhonov_for_a_convolution(psf, boundary, is_filter):
    A = Convolution(psf, (6, 7), boundary=boundary)
    R = tikhonov(A, 0.05, max_bytes=0)
    assert repr(R).startswith("<Filter") == is_filter
    assert R.in_shape == R.out_shape == (6, 7)
    np.testing.assert_allclose(R.to_dense(), normal_equations(A.to_dense(), 0.05), atol=1e-8)


@pytest.mark.slow
def test_tikhonov_for_a_large_sparse_matrix_stores_no_inverse():
    n = 5000
    A = scipy.sparse.diags_array([0.5, 1, 0.5], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    b, R = np.random.default_rng(2).normal(size=n), tikhonov(A, 0.1)
    expected = scipy.sparse.linalg.spsolve(A.T @ A + 0.01 * scipy.sparse.eye_array(n), A.T @ b)
    np.testing.assert_allclose(R @ b, expected, atol=1e-8)
    assert max(leaf.size for leaf in jax.tree.leaves(R)) < 300 * n
    without_preconditioner = tikhonov(A, 0.1, max_bytes=0, max_iterations=3)
    assert np.isnan(without_preconditioner @ b).all()


@pytest.mark.parametrize("max_bytes", [2**30, 0], ids=["stored", "inner solve"])
def test_bayes_is_the_optimum_of_full_rank(max_bytes):
    rng = np.random.default_rng(3)
    noise = rng.normal(size=(14, 3))
    arguments = {
        "A": rng.normal(size=(14, 10)),
        "eta": rng.uniform(0.1, 1, 14),
        "mean": rng.normal(size=10),
        "factor": rng.normal(size=(10, 6)),
        "noise_cov": noise @ noise.T,
        "P": rng.normal(size=(10, 14)),
        "observed": np.arange(14) != 5,
    }
    R, expected = bayes(problem_from(**arguments), max_bytes=max_bytes), Oracle(**arguments)
    data = rng.normal(size=14)
    image = R(np.where(arguments["observed"], data, np.nan))
    np.testing.assert_allclose(image, expected.inverse(10) @ data, atol=1e-9)


def test_a_singular_system_gets_its_pseudoinverse_for_the_stated_threshold():
    R = tikhonov(np.ones((3, 3)), 0.0)
    np.testing.assert_allclose(R.to_dense(), np.full((3, 3), 1 / 9), rtol=1e-12)
    values = np.logspace(0, -20, 40)
    no_gap = with_spectrum(np.random.default_rng(0), 40, 40, values)
    threshold = 10 * np.finfo(float).eps * 40**0.5 * np.max(np.sum(no_gap**2, axis=1))
    kept = np.linalg.svd(np.asarray(tikhonov(no_gap, 0.0).to_dense()) @ no_gap)[1]
    np.testing.assert_allclose(kept, values**2 > threshold, atol=1e-4)


def test_zeros_of_a_blur_are_not_inverted():
    A = Convolution(np.ones(3), 15, boundary="wrap")
    expected = np.linalg.pinv(A.to_dense(), rtol=1e-10)
    np.testing.assert_allclose(tikhonov(A, 0.0).to_dense(), expected, atol=1e-12)


@pytest.mark.slow
def test_an_inner_solve_in_single_precision_is_accurate_or_warns(single_precision):
    rng = np.random.default_rng(4)
    A = with_spectrum(rng, 30, 12, np.logspace(0, -9, 12)).astype(np.float32).astype(float)
    b = A @ rng.normal(size=12) + 1e-4 * rng.normal(size=30)
    expected = normal_equations(A, 1e-4) @ b  # in float32, these equations lose every digit
    found = tikhonov(A, 1e-4, max_bytes=0) @ b
    assert np.linalg.norm(found - expected) < 1e-2 * np.linalg.norm(expected)
    with pytest.warns(jorim.ConvergenceWarning, match="^tikhonov.*jax_enable_x64"):
        tikhonov(A, 1e-7, max_bytes=0)


def test_a_wrong_adjoint_is_found_out():
    A = from_function(jax.numpy.cumsum, 3, adjoint=jax.numpy.cumsum)
    for call in (
        lambda: tikhonov(A, 0.1),
        lambda: jorim.baselines.tsvd(2 * A, 2),
        lambda: jorim.baselines.golub_kahan(A, np.ones(3), 2),
        lambda: jorim.parameters.gcv(A, np.ones(3)),
    ):
        with pytest.raises(ValueError, match=r"^A must be linear and have the right adjoint"):
            call()
    with pytest.warns(jorim.ConvergenceWarning) as caught:
        bayes(jorim.Problem(A, 10.0))
    assert "check_adjoint" in str(caught[0].message)


@pytest.mark.slow
def test_the_route_follows_the_cost_of_a_and_not_its_class(monkeypatch):
    monkeypatch.setattr(jorim._covariance.choice, "_DENSE_UP_TO", 0)
    A = Dense(np.random.default_rng(1).normal(size=(30, 12)))
    for same in A, 1.0 * A, A.H.H, A @ jorim.operators.Identity(12):
        assert isinstance(tikhonov(same, 0.1), Dense)
    assert not isinstance(tikhonov(jorim.operators.Diagonal(np.ones(12)), 0.1), Dense)


@pytest.mark.slow
@pytest.mark.parametrize("max_bytes", [2**30, 0], ids=["stored", "inner solve"])
@pytest.mark.parametrize("unit", [1e-17, 1e18])
def test_single_precision_is_right_in_any_units(unit, max_bytes, single_precision):
    A = with_spectrum(np.random.default_rng(4), 30, 12, np.logspace(0, -3, 12))
    expected, eye = normal_equations(A, 0.01), np.eye(12)

    def with_prior(**terms):
        problem = jorim.Problem(A, 0.01 * unit, prior=jorim.Prior(**terms))
        return bayes(problem, max_bytes=max_bytes)

    correlated = jorim.Problem(unit * A, 0.006 * unit, noise_cov=(0.08 * unit) ** 2 * np.eye(30))
    for R, matrix in [
        (unit * tikhonov(unit * A, 0.01 * unit, max_bytes=max_bytes), expected),
        (with_prior(var=unit**2), expected),
        (with_prior(cov=unit**2 * eye), expected),
        (with_prior(factor=unit * eye), expected),
        (unit * bayes(correlated, max_bytes=max_bytes), normal_equations(A, np.hypot(0.006, 0.08))),
    ]:
        assert np.linalg.norm(R.to_dense() - matrix) < 1e-3 * np.linalg.norm(matrix)


def test_tiny_units_are_right_for_a_blur_and_under_jit(single_precision):
    matrix = np.asarray(Convolution(SKEW, (6, 7)).to_dense(), float)
    expected, unit = normal_equations(matrix, 0.05), 1e-25

    def inverse(psf):
        return unit * tikhonov(Convolution(psf, (6, 7)), 0.05 * unit).to_dense()

    found = jax.jit(inverse)(unit * SKEW)
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize(("unit", "side"), [(1e-34, "smaller"), (1e36, "larger")])
def test_units_at_the_end_of_the_range_are_refused(unit, side, single_precision):
    with pytest.raises(ValueError, match=f"^the size of A must be .* float32, but it is {side}"):
        tikhonov(unit * np.ones((30, 12)), 0.01 * unit)


@pytest.mark.slow
def test_a_traced_operator_is_factorised_only_if_it_is_ill_conditioned():
    values, b = np.logspace(0, -8, 500), np.random.default_rng(5).normal(size=500)

    def inverse(scale, eta):
        return tikhonov(jorim.operators.Diagonal(scale * values), eta)

    def exact(scale, eta):
        return scale * values * b / ((scale * values) ** 2 + eta**2)

    build, slope = jax.jit(inverse), jax.jit(jax.grad(lambda *x: (inverse(*x) @ b).sum()))
    for eta, factorised in (0.1, False), (1e-6, True):
        R = build(2.0, eta)
        (matrix,) = (leaf for leaf in jax.tree.leaves(R) if leaf.shape == (500, 500))
        assert matrix.any() == factorised
        np.testing.assert_allclose(R @ b, exact(2, eta), rtol=1e-6)
        up, down = (exact(2 + h, eta).sum() for h in (1e-5, -1e-5))
        assert slope(2.0, eta) == pytest.approx((up - down) / 2e-5, rel=1e-5)
