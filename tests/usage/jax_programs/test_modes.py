"""JAX's checking modes, closed-over values and donation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from oracle import Oracle

import jorim
from jorim.operators import Convolution

A = np.tri(4) + 0.3j * np.eye(4)
ALIVE = np.arange(4) != 1
BEST = Oracle(A, 0.1, observed=ALIVE).inverse(2) @ np.ones(4)


def reconstruction(**options):
    problem = jorim.Problem(A, 0.1, observed=ALIVE)
    return jorim.inverse(problem, jorim.solve(problem, 2, **options))(np.ones(4))


@pytest.mark.slow
@pytest.mark.parametrize("matrix_free", [False, True])
def test_strict_promotion_and_the_transfer_guard(matrix_free):
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        image = reconstruction(matrix_free=matrix_free, accuracy=1e-10)
    assert_allclose(image, BEST, atol=1e-6)


def test_operators_of_mixed_types_under_the_same_modes():
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        op = (Convolution(np.float32([2]), 4) / 2) @ scipy.sparse.csr_array(A) - A.real
        image = op.T @ np.arange(4)
        empty = jorim.Solution.empty(jorim.Problem(op, 0.1), 1)
    assert_allclose(image, 0.3j * np.arange(4), atol=1e-12)
    assert_allclose(empty.f, 4)


@pytest.mark.slow
def test_a_healthy_solve_makes_no_nan():
    with jax.debug_nans(True), jax.disable_jit():
        assert_allclose(reconstruction(), BEST)
        assert_allclose(jorim.baselines.tsvd(A, 4).to_dense(), np.linalg.inv(A), atol=1e-12)


def test_values_that_are_closed_over():
    problem = jorim.Problem(A, 0.1)
    empty, small, two = jorim.Solution.empty(problem, 2), jnp.asarray(1e-4), jnp.asarray(2)

    def program(problem):
        solved = jorim.solve(problem, two, accuracy=small, tol=small, max_iterations=two)
        return solved.X, jorim.alternating_step(problem, empty, accuracy=small).X

    assert [X.shape for X in jax.eval_shape(program, problem)] == [(4, 2), (4, 2)]


@pytest.mark.slow
def test_results_can_be_donated():
    problem = jorim.Problem(np.diag([3.0, 1.0]), 1.0, observed=[1, 1])
    values = problem, jorim.symmetric(problem, 1)
    _, kept = jax.jit(lambda x: jax.tree.map(jnp.copy, x), donate_argnums=0)(values)
    assert_allclose(kept.X @ kept.Y.T, np.diag([0.3, 0]), atol=1e-4)
