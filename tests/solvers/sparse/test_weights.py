"""`sparse_update` on a given pattern, against a least-squares fit of each row in NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse
from gaussian import normal
from sparse_problems import GRID, SIZE, dense, local_model, near, of_model, of_pairs, update_of

import jorim
from jorim import Problem, Status, sparse_update
from jorim._model import patches
from jorim.operators import Convolution, VaryingConvolution

SINGLE, TILED = near(1.5), near(2.2, tile=2)


@pytest.fixture(params=["entries", "products"])
def route(request, monkeypatch):
    """Forces one of the two routes, in several patches. Small problems would take a single one."""
    from_entries = request.param == "entries"

    def chosen(routes, members, free_bytes):
        return routes._estimate(members, 5, from_entries)

    monkeypatch.setattr(patches._Routes, "_cheapest", chosen)


def assert_optimal(solution, regression, pattern, rtol=1e-7):
    best, found = regression.fit(pattern, solution.Y), update_of(solution)
    assert solution.converged
    assert not solution.Z.to_scipy().toarray()[~pattern].any()
    np.testing.assert_allclose(found, best, atol=rtol * np.abs(best).max())
    assert solution.f == pytest.approx(regression.f(best), rel=1e-9)
    assert solution.f + solution.gain == pytest.approx(regression.f(0 * best), rel=1e-9)


@pytest.mark.sample(
    "products-repair-0",
    "entries-varying-2",
    slow=["entries-*-0", "products-everything-2"],
)
@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("name", ["varying", "repair", "everything", "affine"])
def test_a_model(route, name, rank):
    arguments, pattern = local_model(name), SINGLE if name == "repair" else TILED
    solution = sparse_update(problem := Problem(**arguments), pattern, rank=rank)
    assert_optimal(solution, of_model(**arguments), pattern)
    if rank:
        Y = np.asarray(jorim.solve(problem, rank).Y)
        np.testing.assert_allclose(solution.Y @ np.linalg.lstsq(solution.Y, Y)[0], Y, atol=1e-9)


@pytest.mark.sample(
    slow=["entries-pairs-False-2", "entries-moments-True-0", "products-moments-False-2"]
)
@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("kind", ["pairs", "moments"])
def test_pairs(route, kind, affine, rank):
    rng = np.random.default_rng(0)
    data, images = 3 + normal(rng, (2, 90, SIZE), complex_=not affine)
    options = {"P": 0.1 * normal(rng, (SIZE, SIZE)), "observed": rng.random(SIZE) > 0.1}
    options |= {"eta": rng.uniform(0.1, 0.5, SIZE), "affine": affine}
    if kind == "pairs":
        problem = Problem.from_pairs(data, images, **options)
    else:
        problem = Problem.from_moments(jorim.Moments(data, images), **options)
    solution = sparse_update(problem, TILED, rank=rank)
    assert_optimal(solution, of_pairs(data, images, **options), TILED)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ragged", "empty", "full", "lost"])
def test_any_pattern(kind, monkeypatch):
    monkeypatch.setattr(patches, "_COMPILATION", 2e6)  # so that there are several batches
    rng, arguments = np.random.default_rng(0), local_model("repair")
    pattern = rng.random((SIZE, SIZE)) < 0.05
    pattern[:20], pattern[30], pattern[40:50] = pattern[0], True, False
    lost = np.tile(~arguments["observed"].ravel(), (SIZE, 1))
    pattern = {"ragged": pattern, "empty": pattern & False, "full": pattern | True, "lost": lost}[
        kind
    ]
    solution = sparse_update(Problem(**arguments), scipy.sparse.coo_matrix(pattern))
    assert_optimal(solution, of_model(**arguments), pattern)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 2])
def test_a_singular_submatrix_gets_one_of_the_optimal_updates(rank):
    """No noise, three pairs, a constant and a dead measurement; and Y lies within the pattern."""
    data, images = 1 + normal(np.random.default_rng(0), (2, 3, 8))
    data[:, :2], pattern = [5, 0], np.tri(8, dtype=bool)
    regression = of_pairs(data, images, 0.0)
    solution = sparse_update(Problem.from_pairs(data, images, 0.0), pattern, rank=rank)
    least = regression.f(regression.fit(pattern, solution.Y))
    assert solution.converged
    assert regression.f(update_of(solution)) == pytest.approx(least, abs=1e-12)


def camera(levels, noise, affine=False):
    """Images of so many grey levels, with their mean, behind a Gaussian blur."""
    line = np.exp(-(np.arange(-3, 4) ** 2) / 4)
    A = Convolution(np.outer(line, line) / line.sum() ** 2, (16, 16))
    prior = jorim.priors.matern((16, 16), 8.0, variance=(levels / 5) ** 2, mean=levels / 2)
    return {"A": A, "eta": noise * levels / 2, "prior": prior, "affine": affine}


@pytest.mark.sample(slow=["*-256-*", "entries-4096-0.003", "entries-1e-09-0.003"])
@pytest.mark.parametrize(
    ("levels", "noise"), [(256, 3e-3), (4096, 3e-3), (1e-9, 3e-3), (256, 1e-5)]
)
def test_single_precision_is_right_or_says_so(route, levels, noise, recwarn):
    pattern, regression = near(4.5, (16, 16), tile=4), of_model(**camera(levels, noise))
    with jax.enable_x64(False):
        solution = sparse_update(Problem(**camera(levels, noise)), pattern)
    f, best = regression.f(update_of(solution)), regression.fit(pattern)
    assert solution.Z.dtype == np.float32 and f < regression.f(0 * best)
    if noise < 3e-3:
        assert solution.status == Status.PRECISION and "float32" in str(recwarn[0].message)
    else:
        assert solution.converged and f < 1.005 * regression.f(best)
        assert solution.f == pytest.approx(f, rel=1e-3)


def nearly_optimal(eta, target=None):
    """A very smooth prior, and the P that is optimal for this noise. It averages many pixels."""
    places = np.indices((16, 16)).reshape(2, -1).T
    cov = np.exp(-np.sum((places[:, None] - places[None]) ** 2, axis=2) / (2 * 40.0**2))
    A = dense(camera(1, 0)["A"])
    P = np.linalg.solve(A @ cov @ A.T + eta**2 * np.eye(256), A @ cov).T
    return {"A": A, "cov": cov, "P": P if target is None else target @ P, "target": target}


def with_noise(eta, cov, **arguments):
    return arguments | {"eta": eta, "prior": jorim.Prior(cov=cov)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jorim.ConvergenceWarning")
@pytest.mark.parametrize("target", [None, np.kron(np.eye(128), np.full((2, 2), 500.0))])
@pytest.mark.parametrize("eta", [0.005, 0.007, 0.05])
def test_rounding_errors_that_pass_for_a_gain_do_not_converge(eta, target):
    arguments, pattern = nearly_optimal(2 * eta, target), near(4.5, (16, 16), tile=4)
    with jax.enable_x64(False):
        solution = sparse_update(Problem(**with_noise(eta, **arguments)), pattern)
    regression = of_model(**with_noise(eta, **arguments))
    is_right = regression.f(update_of(solution)) < 1.005 * regression.f(regression.fit(pattern))
    assert is_right or not solution.converged
    assert solution.converged or eta < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jorim.ConvergenceWarning")
@pytest.mark.parametrize(("rank", "traced"), [(0, False), (2, False), (0, True)])
def test_weights_fitted_to_rounding_errors_do_not_make_P_worse(rank, traced):
    """The last noise level is an easy case, which must keep its update."""
    etas, pattern = np.float32([0.002, 0.003, 0.004, 0.3]), near(4.5, (16, 16), tile=4)
    arguments = nearly_optimal(0.003)

    def update(eta):
        solution = sparse_update(Problem(**with_noise(eta, **arguments)), pattern, rank=rank)
        return solution.Z.to_dense() + solution.X @ solution.Y.T, solution.f + solution.gain

    with jax.enable_x64(False):
        results = (
            zip(*jax.jit(jax.vmap(update))(etas), strict=True) if traced else map(update, etas)
        )
        results = jax.device_get(list(results))
    for eta, (found, f_of_P) in zip(etas, results, strict=True):
        regression = of_model(**with_noise(eta, **arguments))
        assert regression.f(found) <= regression.f(0 * found)
        assert f_of_P == pytest.approx(regression.f(0 * found), rel=0.1)
    assert regression.f(found) < 0.9 * regression.f(0 * found)


@pytest.mark.sample(slow=["products-0", "entries-1"])
@pytest.mark.parametrize("rank", [0, 1])
def test_derivatives_are_those_of_the_fit(route, rank):
    rng = np.random.default_rng(0)
    start = {"psfs": rng.random((2, 2, 3, 3)), "eta": 0.3, "length": 2.0, "mean": 1.0}
    b, x = normal(rng, (2, SIZE))

    def arguments(psfs, eta, length, mean):
        prior = jorim.priors.matern(GRID, length, mean=mean)
        return {"A": VaryingConvolution(psfs, GRID), "eta": eta, "prior": prior}

    def loss(values):
        solution = sparse_update(problem := Problem(**arguments(**values)), TILED, rank=rank)
        return solution.f + 0.5 * solution.gain + x @ (jorim.inverse(problem, solution) @ b)

    def by_numpy(values):
        regression = of_model(**arguments(**values))
        best = regression.fit(np.ones_like(TILED))
        Y = best.T @ np.linalg.svd(best @ regression.data)[0][:, :rank]
        update = regression.fit(TILED, Y)
        return (regression.f(update) + regression.f(0 * update)) / 2 + x @ update @ b

    gradient = jax.jit(jax.grad(loss))(start)
    for name, value in start.items():
        step = 1e-5 * normal(rng, np.shape(value))
        ahead, behind = (by_numpy(start | {name: value + sign * step}) for sign in (1, -1))
        assert np.sum(gradient[name] * step) == pytest.approx((ahead - behind) / 2, rel=1e-5)
