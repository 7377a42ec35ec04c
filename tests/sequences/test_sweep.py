import dataclasses

import chex
import jax
import numpy as np
import pytest
from oracle import Oracle, update_of

import jorim
from jorim._problem.status import Reason
from jorim.testproblems import heat

N, KAPPAS = 24, np.linspace(1, 3, 7)
P = np.random.default_rng(0).normal(size=(N, N))


def build(kappa):
    return jorim.Problem(heat(N, kappa)[0], 0.02, P=P)


def assert_equals_a_loop(solutions):
    assert solutions.X.shape == (len(KAPPAS), N, 3) and solutions.converged.all()
    for index, kappa in enumerate(KAPPAS):
        solution = jax.tree.map(lambda leaf, i=index: np.asarray(leaf)[i], solutions)
        oracle = Oracle(heat(N, kappa)[0].to_dense(), 0.02, P=P)
        np.testing.assert_allclose(update_of(solution), oracle.update(3), atol=1e-8)
        np.testing.assert_allclose(solution.f, oracle.f(3), rtol=1e-10)


@pytest.mark.parametrize("batch_size", [None, 3])
def test_equals_a_loop(batch_size):
    assert_equals_a_loop(jorim.sweep(build, list(KAPPAS), 3, batch_size=batch_size))


def test_spreads_over_a_mesh():
    mesh = jax.make_mesh((2, 2), ("host", "core"))
    assert_equals_a_loop(jorim.sweep(build, KAPPAS, 3, mesh=mesh))


def test_takes_a_pytree_of_parameters():
    A, masks = heat(N)[0].to_dense(), np.random.default_rng(1).uniform(size=(2, N)) > 0.3
    params = {"eta": [0.1, 0.01], "observed": masks}
    solutions = jorim.sweep(lambda param: jorim.Problem(A, **param, P=P), params, 2)
    expected = [Oracle(A, params["eta"][i], observed=masks[i], P=P).f(2) for i in (0, 1)]
    np.testing.assert_allclose(solutions.f, expected, rtol=1e-10)


def test_compiles_once_even_for_a_new_closure():
    chex.clear_trace_counter()
    solver = chex.assert_max_traces(lambda p, rank: jorim.closed_form(p, rank), n=1)
    results = [
        jorim.sweep(
            lambda kappa, P=scale * P: jorim.Problem(heat(N, kappa)[0], 0.02, P=P),
            scale * KAPPAS,
            3,
            solver=solver,
            batch_size=3,
        )
        for scale in (2, 1)
    ]
    assert_equals_a_loop(results[1])


@pytest.mark.slow
def test_memory_follows_the_batch_not_the_count():
    def memory(count):
        run = jax.jit(lambda kappas: jorim.sweep(build, kappas, 1, batch_size=4).f)
        return run.lower(np.ones(count)).compile().memory_analysis().temp_size_in_bytes

    assert memory(400) - memory(8) < 400 * N * N * 8 / 4


def test_a_failure_stays_with_its_problem():
    with pytest.warns(jorim.ConvergenceWarning, match="NaN"):
        solutions = jorim.sweep(build, np.r_[KAPPAS[:6], np.nan], 3, batch_size=3)
    np.testing.assert_array_equal(solutions.converged, [True] * 6 + [False])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((build, 1.0, 2), ValueError, "leading axis"),
        ((build, [], 2), ValueError, "leading axis"),
        ((build, {"a": np.ones(2), "b": np.ones(3)}, 2), ValueError, r"\(2,\), \(3,\)"),
        ((lambda kappa: kappa, KAPPAS, 2), TypeError, "must return a jorim.Problem"),
        ((None, KAPPAS, 2), TypeError, "build"),
        ((build, KAPPAS, N + 1), ValueError, "rank"),
    ],
)
def test_mistakes_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jorim.sweep(*arguments)


@pytest.mark.parametrize("name", ["sweep", "track"])
def test_the_warning_gives_the_advice_of_the_solution(name):
    def underflowing(problem, rank):
        solution = jorim.Solution.empty(problem, rank)
        return dataclasses.replace(solution, status=np.int32(3), _reason=np.int32(Reason.UNDERFLOW))

    arguments = (build, KAPPAS, 3) if name == "sweep" else (build, KAPPAS, P, 3)
    with pytest.warns(jorim.ConvergenceWarning, match=f"{name}: .*the data underflow"):
        getattr(jorim, name)(*arguments, solver=underflowing)
