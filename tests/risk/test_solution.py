"""What a Solution says, and the inverse made from it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import Oracle, problem_from

import jorim
from jorim import Solution, Status
from jorim.operators import Convolution

rng = np.random.default_rng(0)
ARGUMENTS = {
    "A": rng.standard_normal((6, 5)),
    "eta": 0.5,
    "P": rng.standard_normal((5, 6)) / 10,
    "observed": np.arange(6) != 2,
}


@pytest.fixture(scope="module")
def problem():
    return problem_from(**ARGUMENTS)


@pytest.fixture(scope="module")
def solution(problem):
    return jorim.solve(problem, 3)


def stacked(*solutions):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *solutions)


def test_the_first_columns_are_the_optimum_of_each_lower_rank(solution):
    oracle = Oracle(**ARGUMENTS)
    np.testing.assert_allclose(solution.history, [oracle.f(k) for k in range(4)], rtol=1e-12)
    np.testing.assert_allclose([*solution.gains, solution.next_gain], oracle.gains[:4], rtol=1e-12)
    for k in range(4):
        update = solution.X[:, :k] @ solution.Y[:, :k].T
        np.testing.assert_allclose(update, oracle.update(k), atol=1e-12)


def test_an_empty_solution_has_the_risk_of_P(problem):
    empty = Solution.empty(problem, 2)
    assert (empty.X.shape, empty.Y.shape, empty.rank) == ((5, 2), (6, 2), 0)
    np.testing.assert_allclose(empty.history, [Oracle(**ARGUMENTS).f0] * 3, rtol=1e-12)


def test_a_stack_has_a_history_and_a_status_for_each(solution):
    stack = stacked(solution, dataclasses.replace(solution, status=jnp.int32(1)))
    np.testing.assert_array_equal(stack.history, [solution.history] * 2)
    np.testing.assert_array_equal(stack.converged, [True, False])
    assert "max_iterations" in stack.message
    assert repr(stack) == "Solution(stack=(2,), rank=3, converged=1 of 2)"


def test_every_status_has_its_own_message(solution):
    messages = {dataclasses.replace(solution, status=jnp.int32(s)).message for s in Status}
    assert len(messages) == len(Status)
    assert not any("jax_enable_x64" in message for message in messages)


def test_repr_is_one_line_even_when_traced(solution):
    before, after = solution.history[0], solution.f
    assert repr(solution) == (
        f"Solution(rank=3 of 3, f={before:.6g} -> {after:.6g}, status=CONVERGED, iterations=0)"
    )
    assert "+/- 0.25" in repr(dataclasses.replace(solution, f_error=jnp.array(0.25)))
    seen = []
    jax.eval_shape(lambda solution: seen.append(repr(solution)), solution)
    assert seen == ["Solution(X=(5, 3), Y=(6, 3))"]


def test_the_inverse_ignores_whatever_an_unobserved_measurement_holds(problem, solution):
    data = np.arange(12.0).reshape(2, 6)
    expected = data @ Oracle(**ARGUMENTS).inverse(3).T
    data[:, 2] = np.nan, np.inf
    np.testing.assert_allclose(jorim.inverse(problem, solution)(data), expected, rtol=1e-11)


def test_the_inverse_can_be_the_next_P(problem, solution):
    following = jorim.solve(problem.replace(P=jorim.inverse(problem, solution)), 2)
    np.testing.assert_allclose(following.gains, Oracle(**ARGUMENTS).gains[3:5], rtol=1e-10)


def test_the_inverse_maps_images_to_images():
    problem = jorim.Problem(Convolution(np.ones((2, 2)), (2, 3)), 0.1, P=np.eye(6))
    images = np.arange(24.0).reshape(4, 2, 3)
    inverse = jorim.inverse(problem, Solution.empty(problem, 1))
    np.testing.assert_array_equal(inverse(images), images)


@pytest.mark.parametrize("function", [jorim.inverse, jorim.error_variance, jorim.alternating_step])
def test_a_solution_that_does_not_fit_is_refused(problem, solution, function):
    with pytest.raises(TypeError, match=r"solution must be a jorim\.Solution, got tuple"):
        function(problem, (solution.X, solution.Y))
    with pytest.raises(ValueError, match=r"\(4, 3\) and \(4, 3\), got \(5, 3\) and \(6, 3\)"):
        function(jorim.Problem(np.eye(4), 1.0), solution)
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        function(problem, stacked(solution, solution))


def test_an_inverse_of_lower_rank_is_the_optimum_of_that_rank(problem, solution):
    def matrix(rank):
        return jorim.inverse(problem, solution, rank=rank).to_dense()

    traced = jax.vmap(matrix)(jnp.arange(4))
    for rank in (0, 2):
        expected = ARGUMENTS["P"] * ARGUMENTS["observed"] + Oracle(**ARGUMENTS).update(rank)
        np.testing.assert_allclose([matrix(rank), traced[rank]], [expected] * 2, atol=1e-12)
    with pytest.raises(ValueError, match="at most the solution's 3 columns, got 4"):
        matrix(4)
    with pytest.raises(TypeError, match="rank must be an int"):
        jax.jit(matrix)(1.5)
