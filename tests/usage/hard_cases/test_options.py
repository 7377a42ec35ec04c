"""No option may turn a right answer into a wrong one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import with_spectrum
from routes import ROUTES, assert_optimal, routes

import jorim


def graded(size):
    A = with_spectrum(np.random.default_rng(0), size, size, np.geomspace(30, 1e-2, size))
    return {"A": A, "eta": 0.1, "var": 0.7 ** np.arange(size) + 1e-3}


def starting_from(problem, Y):
    return dataclasses.replace(jorim.Solution.empty(problem, 3), Y=jnp.asarray(Y))


@pytest.mark.sample("*lobpcg")
@routes("lobpcg", "large function", "rank_update")
@pytest.mark.parametrize("kind", ["zero", "nan", "huge", "tiny", "repeated", "lesser", "optimal"])
def test_any_init_leads_to_the_optimum(route, kind):
    problem, oracle = route.pose(**graded(route.size))
    optimal = oracle._right.T  # every column is a stationary point
    Y = {
        "zero": 0 * optimal[:, :3],
        "nan": np.nan * optimal[:, :3],
        "huge": 1e200 * optimal[:, 2:5],
        "tiny": 1e-200 * optimal[:, 2:5],
        "repeated": optimal[:, [1, 1, 1]],
        "lesser": optimal[:, 3:6],
        "optimal": optimal[:, :3],
    }[kind]
    solution = route.solver(problem, 3, init=starting_from(problem, Y))
    assert_optimal(solution, oracle, route.accuracy)


@pytest.mark.parametrize("solver", [jorim.solve, jorim.rank_update])
def test_an_init_that_does_not_fit_is_refused(solver):
    problem, _ = ROUTES["lobpcg"].pose(**graded(50))
    init = jorim.Solution.empty(problem, 3)
    with pytest.raises(ValueError, match="init must have at most rank = 2 columns, got 3"):
        solver(problem, 2, init=init)
    with pytest.raises(ValueError, match=r"init must have X and Y of shapes \(4, 3\)"):
        solver(jorim.Problem(np.eye(4), 1.0), 3, init=init)


def preconditioners(oracle):
    S = oracle.C @ oracle.C.T
    exact, blind = np.linalg.inv(S), np.linalg.qr(S @ oracle._right[:1].T)[0]
    away = np.eye(len(S)) - blind @ blind.T
    best = oracle._right[:1].T / oracle.gains[0] ** 0.5
    return {
        "exact": exact,
        "huge": 1e30 * exact,
        "tiny": 1e-30 * exact,
        "diagonal": np.diag(1 / np.diag(S)),
        "S itself": S,
        "negative": -exact,
        "zero": 0 * S,
        "singular": away @ exact @ away,
        "nearly blind to the best": exact - (1 - 1e-8) * best @ best.T,
    }


@routes("lobpcg", "large solve")
def test_a_preconditioner_changes_the_speed_but_not_the_answer(route):
    problem, oracle = route.pose(**graded(route.size))
    for name, T in preconditioners(oracle).items():
        solution = route.solver(problem, 3, preconditioner=T)
        assert solution.converged and oracle.shortfall(solution) <= route.accuracy, name


@pytest.mark.sample("*closed_form")
@routes("closed_form", "lobpcg", "rank_update", "large solve", "large function")
@pytest.mark.parametrize("last", [1, 2, 3])
def test_tol_keeps_the_first_small_gain_and_no_more(route, last):
    rng = np.random.default_rng(0)
    A = with_spectrum(rng, route.size, route.size, 0.5 ** np.arange(route.size))
    problem, oracle = route.pose(A, 2.0)
    tol = 1.2 * oracle.gains[last - 1] / oracle.f(last)
    solution = route.solver(problem, 3, tol=tol)
    assert solution.rank == last
    assert oracle.shortfall(solution, last) <= route.accuracy
    np.testing.assert_allclose(solution.f, oracle.risk_of(solution), rtol=1e-10)


@pytest.mark.sample("*closed_form")
@routes("closed_form", "lobpcg", "rank_update", "large solve", "large function")
@pytest.mark.parametrize(
    ("values", "unique"),
    [([3, 2, 1, 0.5], True), ([3, 3, 3, 1], True), ([3, 2, 1, 1], False), ([2, 2, 2, 2], False)],
)
def test_unique_reads_the_gap_at_the_cut(route, values, unique):
    values = np.r_[values, np.geomspace(0.3, 1e-3, route.size - 4)]
    A = with_spectrum(np.random.default_rng(0), route.size, route.size, values)
    assert route.solves(A, 1.0).unique == unique


@routes("lobpcg", "large function")
@pytest.mark.parametrize("accuracy", [1e-1, 1e-2, 1e-8, 1e-12])
def test_accuracy_is_met(route, accuracy):
    problem, oracle = route.pose(**graded(route.size))
    solution = route.solver(problem, 3, accuracy=accuracy, key=jax.random.key(1))
    assert_optimal(solution, oracle, accuracy)
