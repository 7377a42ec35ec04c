"""The symmetric variant, against known optima and SciPy's minimisation of the dense quartic."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from differences import assert_derivatives, every_array, picture_loss
from gaussian import normal
from oracle import Oracle, problem_from, update_of

import jorim

N, RANK = 24, 3
ROTATION = np.linalg.qr(normal(np.random.default_rng(0), (N, N)))[0]


def blur(width):
    kernel = np.exp(-(np.subtract.outer(np.arange(N), np.arange(N)) ** 2) / (2 * width**2))
    return kernel / kernel[N // 2].sum()


def tikhonov(A, eta):
    return np.linalg.solve(A.T @ A + eta**2 * np.eye(N), A.T)


def arguments(A, eta, **others):
    """One structure for all the real problems, so that they share one compilation."""
    return {"A": A, "eta": eta, "P": np.zeros((N, N)), "var": np.ones(N)} | others


def minimize(oracle, start, polish=False):
    """X at the local minimum of ‖XXᴴC − B‖² that SciPy reaches from `start`."""

    def unpack(z):
        return z.view(start.dtype).reshape(start.shape) * oracle.keep[:, None]

    def value_and_gradient(z):
        X = unpack(z)
        misfit = X @ X.conj().T @ oracle.C - oracle.B
        slope = misfit @ oracle.C.conj().T
        gradient = 2 * (slope + slope.conj().T) @ X * oracle.keep[:, None]
        return np.linalg.norm(misfit) ** 2, gradient.ravel().view(float)

    z = np.array(start, order="C").ravel().view(float)
    z = scipy.optimize.minimize(value_and_gradient, z, jac=True, method="L-BFGS-B", tol=1e-13).x
    # Newton's method on the gradient gains the digits that comparing values cannot.
    for _ in range(2 * polish):
        slopes = [
            value_and_gradient(z + h)[1] - value_and_gradient(z - h)[1]
            for h in 1e-5 * np.eye(z.size)
        ]
        z = z - np.linalg.lstsq(np.array(slopes) / 2e-5, value_and_gradient(z)[1], rcond=1e-7)[0]
    return unpack(z)


def assert_no_worse_than_scipy(arrays):
    oracle, solution = Oracle(**arrays), jorim.symmetric(problem_from(**arrays), RANK)
    rng, complex_ = np.random.default_rng(1), np.iscomplexobj(arrays["A"])
    minima = [minimize(oracle, size * normal(rng, (N, RANK), complex_)) for size in (0.3, 0.01)]
    best = min(oracle.risk(X @ X.conj().T) for X in minima)
    assert solution.converged
    assert oracle.risk_of(solution) <= best + 1e-4 * min(best, oracle.f0 - best)

    X = np.asarray(solution.X)
    assert np.array_equal(X, solution.Y)
    gram = X.conj().T @ X
    np.testing.assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-12 * np.abs(gram).max())
    risks = [oracle.risk(X[:, :k] @ X[:, :k].conj().T) for k in range(RANK + 1)]
    np.testing.assert_allclose(solution.history, risks, rtol=1e-9)
    assert np.all(np.diff(solution.gains) <= 0)


GENERAL = arguments(normal(np.random.default_rng(2), (N, N)), 0.5)


@pytest.mark.core
@pytest.mark.sample("general")
@pytest.mark.parametrize(
    "arrays",
    [
        GENERAL,
        arguments(blur(2.0), 0.01, var=np.random.default_rng(3).uniform(0.1, 3, N)),
        arguments(blur(2.0), 0.01, P=tikhonov(blur(1.8), 0.01)),
        every_array(N, N, complex_=True) | {"observed": np.arange(N) % 5 > 0},
    ],
    ids=["general", "blur", "stale inverse", "complex and masked"],
)
def test_no_worse_than_scipy(arrays):
    assert_no_worse_than_scipy(arrays)


@pytest.mark.core
@pytest.mark.parametrize(
    "arrays",
    [
        arguments(np.eye(N), 1.0),
        arguments(ROTATION * 0.7 ** np.arange(N) @ ROTATION.T, 0.01),
        arguments(blur(2.0), 0.1),
        arguments(blur(2.0), 0.01, P=tikhonov(blur(2.0), 0.1)),
        arguments(np.pad([[1.0, -1], [-1, 1]], (0, N - 2)), 1.0),
        arguments(np.diag(np.linspace(1, 2, N)), 0.0, var=0.7 ** np.arange(N)),
        arguments(np.eye(N), 0.1, var=np.maximum(2.0 - np.arange(N), 0)),
    ],
    ids=[
        "identity",
        "geometric",
        "blur",
        "too smooth an inverse",
        "ones in the null space",
        "no noise",
        "zero variances",
    ],
)
def test_reaches_the_optimum_where_that_is_semidefinite(arrays):
    """Other sets of eigenvectors are local minima here, and trap a random start."""
    solution = jorim.symmetric(problem_from(**arrays), RANK)
    assert solution.converged
    assert Oracle(**arrays).shortfall(solution) <= 1e-4


@pytest.mark.parametrize(
    ("leading", "useful"),
    [([-5, 4, -3, 2, 1], [4, 2, 1]), ([-5, 2], [2]), ([*range(-20, -8), 1], [1])],
)
def test_skips_directions_that_need_a_negative_weight(leading, useful):
    values = np.r_[leading, np.full(N - len(leading), -0.5)]
    solution = jorim.symmetric(problem_from(**arguments(ROTATION * values @ ROTATION.T, 1.0)), RANK)
    assert solution.converged
    assert solution.rank == len(useful)
    np.testing.assert_allclose(
        solution.gains[: len(useful)], [s**2 / (s**2 + 1) for s in useful], 1e-5
    )
    assert not solution.X[:, len(useful) :].any()


@pytest.mark.parametrize(
    "arrays",
    [
        arguments(np.zeros((N, N)), 1.0),
        arguments(-blur(1.0), 0.1),
        arguments(GENERAL["A"] - GENERAL["A"].T, 1.0),
        arguments(blur(2.0), 0.1, P=tikhonov(blur(2.0), 0.1)),
    ],
    ids=["zero", "negative", "antisymmetric", "optimal P"],
)
def test_nothing_to_gain(arrays):
    oracle, solution = Oracle(**arrays), jorim.symmetric(problem_from(**arrays), RANK)
    assert solution.converged
    assert solution.f == pytest.approx(oracle.f0, rel=1e-12)
    assert oracle.risk_of(solution) == pytest.approx(oracle.f0, rel=1e-12)


def test_rank_zero():
    solution = jorim.symmetric(problem_from(**GENERAL), 0)
    assert solution.converged
    assert solution.X.shape == (N, 0)
    assert solution.f == pytest.approx(N)


@pytest.mark.sample("float64*")
@pytest.mark.parametrize(("dtype", "scale"), [(np.float64, 1e12), (np.float32, 1e6)])
def test_units_and_precision(dtype, scale):
    oracle = Oracle(**GENERAL)
    best = jorim.symmetric(problem_from(**GENERAL), RANK)
    for a, x in [(scale, 1), (1 / scale, 1), (1, scale), (1, 1 / scale)]:
        arrays = arguments(a * GENERAL["A"], a * x * 0.5, var=np.full(N, x**2))
        with jax.enable_x64(dtype == np.float64):
            solution = jorim.symmetric(problem_from(**arrays), RANK)
            assert solution.converged
        assert solution.X.dtype == solution.f.dtype == dtype
        assert oracle.risk(a * update_of(solution)) - best.f <= 1e-4 * best.gains.sum()


@pytest.mark.parametrize("limit", [0, 1, 6, 20])
def test_too_few_iterations(limit):
    with pytest.warns(jorim.ConvergenceWarning, match="max_iterations"):
        solution = jorim.symmetric(problem_from(**GENERAL), RANK, max_iterations=limit)
    assert solution.status == jorim.Status.MAX_ITERATIONS
    assert solution.iterations == 3 * limit
    assert Oracle(**GENERAL).risk_of(solution) <= N


@pytest.mark.slow
def test_converged_is_never_claimed_early():
    arrays = arguments(blur(2.0), 0.01, P=tikhonov(blur(1.8), 0.01))
    oracle, claims = Oracle(**arrays), []
    for limit in np.geomspace(4, 2000, 14).astype(int):
        with warnings.catch_warnings(action="ignore", category=jorim.ConvergenceWarning):
            solution = jorim.symmetric(problem_from(**arrays), RANK, max_iterations=limit)
        claims.append(bool(solution.converged))
        if solution.converged:
            X = minimize(oracle, np.asarray(solution.X))
            assert solution.f - oracle.risk(X @ X.T) <= 1e-4 * solution.gains.sum()
    assert claims[-1] and not claims[0]


def test_needs_a_square_operator():
    with pytest.raises(ValueError, match=r"square A, got shape \(3, 2\)"):
        jorim.symmetric(jorim.Problem(np.ones((3, 2)), 1.0), 1)


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("A", np.nan, "NOT_FINITE"),
        ("P", np.inf, "NOT_FINITE"),
        ("var", np.inf, "NOT_FINITE"),
        ("var", -1e-3, "INVALID_COVARIANCE"),
    ],
)
def test_under_jit_bad_input_gets_a_status(name, value, status):
    spoilt = GENERAL[name].copy()
    spoilt.flat[1] = value
    problem = jax.jit(lambda arrays: problem_from(**arrays))(GENERAL | {name: spoilt})
    with pytest.warns(jorim.ConvergenceWarning):
        solution = jorim.symmetric(problem, RANK)
    assert solution.status == jorim.Status[status]
    assert solution.iterations < 1000


@pytest.mark.slow
@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex and masked"])
def test_derivatives(complex_):
    arrays, observed = every_array(6, 6, complex_), np.arange(6) > 0 if complex_ else None
    start = np.asarray(jorim.symmetric(problem_from(**arrays, observed=observed), 2).X)

    def found(**arrays):
        problem = problem_from(**arrays, observed=observed)
        solution = jorim.symmetric(problem, 2)
        return [solution.f, solution.gains[0], picture_loss(jorim.inverse(problem, solution), jnp)]

    def expected(**arrays):
        oracle = Oracle(**arrays, observed=observed)
        X = minimize(oracle, start, polish=True)
        Z, columns = X @ X.conj().T, (X @ np.linalg.svd(X)[2].conj().T).T
        gain = oracle.f0 - min(oracle.risk(np.outer(x, x.conj())) for x in columns)
        return [oracle.risk(Z), gain, picture_loss(oracle.P + Z, np)]

    assert_derivatives(found, expected, arrays, 1e-3, step=1e-4)


@pytest.mark.slow
def test_degenerate_derivatives_are_finite():
    @jax.jit
    @jax.grad
    def gradient(A):
        problem = jorim.Problem(A, 1.0)
        solution = jorim.symmetric(problem, 2)
        return solution.f + picture_loss(jorim.inverse(problem, solution), jnp)

    for A in [np.ones((5, 5)), np.zeros((5, 5)), np.eye(5), -np.eye(5), np.diag([3.0, 3, 1, 1, 0])]:
        assert np.isfinite(gradient(A)).all()
