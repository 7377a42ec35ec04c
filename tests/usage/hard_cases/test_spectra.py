"""Spectra with ties, gaps, zeros and hidden directions."""

import numpy as np
import pytest
import scipy.sparse
from oracle import Oracle, problem_from, update_of, with_spectrum
from routes import LARGE, ROUTES, assert_optimal, every_route, quick_routes, routes, small_routes

import jorim


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def decaying(rng, size, least=1e-3):
    return with_spectrum(rng, size, size, np.geomspace(1, least, size))


@every_route
def test_identity_gains_a_half_in_any_direction(route):
    solution = route.solves(np.eye(route.size), 1.0)
    np.testing.assert_allclose(solution.gains, 0.5, rtol=1e-8)
    assert not solution.unique


@pytest.mark.sample("closed_form")
@routes("closed_form", "lobpcg", "rank_update", "large solve")
def test_columns_past_the_rank_of_A_are_zero(route, rng):
    A = with_spectrum(rng, route.size, route.size, np.geomspace(1, 0.05, 8))
    solution = route.solves(A, 0.1, rank=12)
    assert solution.rank == 8
    assert solution.unique
    oracle = Oracle(A, 0.1)
    np.testing.assert_allclose(solution.history, [oracle.f(k) for k in range(13)], rtol=1e-6)


@every_route
def test_rank_two_leaves_the_third_column_zero(route, rng):
    assert route.solves(with_spectrum(rng, route.size, route.size, [1, 0.5]), 0.1).rank == 2


@pytest.mark.sample("closed_form")
@every_route
def test_the_optimum_cannot_be_improved(route, rng):
    A = decaying(rng, route.size)
    solution = route.solves(A, 0.01, P=Oracle(A, 0.01).inverse(route.size))
    assert np.sum(solution.gains) <= 1e-14 * solution.f


@every_route
def test_nothing_is_gained_from_no_signal(route):
    solution = route.solves(0, 1.0)
    assert solution.rank == 0
    assert solution.f == route.size


@every_route
def test_nothing_is_gained_if_nothing_is_observed(route, rng):
    assert route.solves(decaying(rng, route.size), 0.1, observed=False).rank == 0


@every_route
def test_a_certain_prior_leaves_no_error(route, rng):
    assert route.solves(decaying(rng, route.size), 0.1, var=0).f == 0


@pytest.mark.sample("*closed_form")
@small_routes
@pytest.mark.parametrize(
    ("m", "n", "rank"), [(5, 7, 0), (1, 5, 1), (5, 1, 1), (7, 5, 5)], ids=lambda size: size
)
def test_extreme_shapes_and_ranks(route, rng, m, n, rank):
    arguments = {"A": rng.standard_normal((m, n)), "eta": 0.3, "var": rng.uniform(0.1, 2, n)}
    solution = route.solver(problem_from(**arguments), rank)
    assert solution.rank == rank
    assert_optimal(solution, Oracle(**arguments), route.accuracy)


@every_route
def test_a_start_of_ones_in_the_null_space(route):
    A = np.zeros((route.size, route.size))
    A[:2, :2] = [[1, -1], [-1, 1]]
    np.testing.assert_allclose(route.solves(A, 1.0).gains, [0.8, 0, 0], rtol=1e-8)


@every_route
def test_the_best_direction_comes_first_though_orthogonal_to_ones(route):
    best = np.resize([1.0, -1.0], route.size) / route.size**0.5
    A = 3 * np.outer(best, best) + np.full((route.size, route.size), 2 / route.size)
    solution = route.solves(A + 0.1 * np.eye(route.size), 1.0)
    assert abs(best @ np.asarray(solution.X)[:, 0]) > 0.999


@pytest.mark.slow
@every_route
def test_no_noise_with_an_invertible_A(route, rng):
    route.solves(decaying(rng, route.size, 0.5), 0.0, var=0.1 + 0.5 ** np.arange(route.size))


@quick_routes
def test_no_noise_with_an_ill_conditioned_A(route, rng):
    route.solves(decaying(rng, route.size), 0.0, var=np.geomspace(1, 1e-3, route.size))


@quick_routes
def test_no_noise_on_some_measurements(route, rng):
    eta = np.where(np.arange(route.size) % 5 == 0, 0, 0.1)
    route.solves(decaying(rng, route.size), eta, var=np.geomspace(1, 1e-3, route.size))


@quick_routes
@pytest.mark.parametrize("cause", ["A", "var", "cov"])
def test_a_singular_S_gets_the_answer_of_least_norm(route, rng, cause):
    size, factor = route.size, rng.standard_normal((route.size, 5))
    arguments = {"A": decaying(rng, size, 0.1), "P": rng.standard_normal((size, size)) / size}
    arguments |= {
        "A": {"A": with_spectrum(rng, size, size, np.linspace(1, 0.5, 5))},
        "var": {"var": np.maximum(5 - np.arange(size), 0)},
        "cov": {"cov": factor @ factor.T},
    }[cause]
    problem, oracle = route.pose(eta=0.0, **arguments)
    solution = route.solver(problem, 3)
    assert_optimal(solution, oracle, route.accuracy)
    assert np.linalg.norm(update_of(solution)) <= 1.1 * np.linalg.norm(oracle.update(3))


@pytest.mark.parametrize("shape", [(7, 5), (5, 7), (5, 5)])
def test_the_prior_counts_whatever_the_shape(rng, shape):
    A, var = rng.standard_normal(shape), np.geomspace(9, 0.01, shape[1])
    solution = jorim.closed_form(problem_from(A, 0.3, var=var), 5)
    assert_optimal(solution, Oracle(A, 0.3, var=var), 1e-8)
    assert Oracle(A, 0.3).shortfall(solution) > 0.01


@every_route
def test_variances_that_are_zero_in_places(route, rng):
    var = rng.uniform(0.1, 1, route.size) * (rng.random(route.size) < 0.3)
    route.solves(decaying(rng, route.size), 1e-3, var=var)


@every_route
def test_a_covariance_that_is_singular_in_floating_point(route, rng):
    t = np.linspace(0, 1, route.size)
    route.solves(decaying(rng, route.size), 1e-3, cov=np.exp(-((t[:, None] - t) ** 2) / 0.1))


SLOW_SPECTRA = {
    "nearly flat": lambda size: np.linspace(1, 0.9, size),
    "a cluster across the cut": lambda size: np.r_[2, np.linspace(1, 0.999, 25), [0.3] * size],
    "three just above a plateau": lambda size: np.r_[1.01, 1.01, 1.01, [1] * size],
}


@routes("closed_form", "lobpcg", "large solve", "large function")
@pytest.mark.parametrize("spectrum", SLOW_SPECTRA)
def test_flat_and_clustered_spectra(route, rng, spectrum):
    values = SLOW_SPECTRA[spectrum](route.size)[: route.size]
    route.solves(with_spectrum(rng, route.size, route.size, values), 1.0)


def hidden(rng, size, strength, extra):
    """A and a covariance whose two best directions are those where S is least."""
    A = with_spectrum(rng, size, size, np.r_[strength * np.linspace(2, 1, size - 2), 1, 1])
    weakest = np.linalg.svd(A)[2][-2:]
    return {"A": A, "eta": 0.1, "var": 1, "cov": extra * weakest.T @ weakest}


@quick_routes
@pytest.mark.parametrize(("strength", "extra"), [(1e2, 0.2), (1e4, 0.2), (1e4, 3), (1e6, 1)])
def test_the_best_direction_is_found_where_S_is_small(route, rng, strength, extra):
    route.solves(**hidden(rng, route.size, strength, extra))


@every_route
@pytest.mark.parametrize("mean", [1e2, 1e4])
def test_a_huge_mean_does_not_drown_the_rest(route, rng, mean):
    size = route.size
    var = np.geomspace(1, 1e-3, size)
    route.solves(decaying(rng, size), 0.01, mean=mean * rng.uniform(0.5, 1, size), var=var)


@pytest.mark.sample("*closed_form")
@routes("closed_form", "lobpcg", "rank_update", "large solve")
@pytest.mark.parametrize("eta", [0.0, 0.01])
def test_correlated_noise(route, rng, eta):
    lags = np.abs(np.arange(route.size)[:, None] - np.arange(route.size))
    observed = rng.random(route.size) < 0.9
    route.solves(decaying(rng, route.size), eta, noise_cov=0.1 * 0.9**lags, observed=observed)


@pytest.mark.slow
def test_a_large_sparse_problem_takes_lobpcg(rng):
    A = scipy.sparse.random_array((LARGE + 50, LARGE), density=0.02, rng=rng)
    var = np.geomspace(1, 1e-6, LARGE)
    solution = jorim.solve(problem_from(A, 0.5, var=var), 3)
    assert solution.iterations > 0
    assert_optimal(solution, Oracle(A.toarray(), 0.5, var=var), 1e-4)


@pytest.mark.slow
def test_a_large_dense_problem_takes_lobpcg(rng):
    assert ROUTES["large solve"].solves(decaying(rng, LARGE, 1e-30), 0.1).iterations > 0
