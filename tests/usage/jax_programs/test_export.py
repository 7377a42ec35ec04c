"""`jax.export`, for any batch size and through bytes."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import export
from numpy.testing import assert_allclose
from oracle import Oracle

import jorim
from jorim.operators import Convolution, Identity, from_function

STORED = sorted((Path(__file__).parents[1] / "stored" / "version_1").glob("*_float64.npz"))


def through_bytes(function, *arguments):
    return export.deserialize(export.export(jax.jit(function))(*arguments).serialize())


@pytest.mark.slow
@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_every_stored_kind_for_any_batch_size(path):
    R = jorim.load(path)
    (m, n), (batch,) = R.shape, export.symbolic_shape("batch")
    frames = jax.ShapeDtypeStruct((batch, *R.in_shape), float)
    columns = jax.ShapeDtypeStruct((m, batch), float)
    exported = through_bytes(lambda R, b, x: (R(b), R.H @ x), R, frames, columns)
    b, x = np.sin(np.arange(3 * n)).reshape(3, *R.in_shape), np.eye(m)[:, [0, -1, 0]]
    images, weights = exported.call(R, b, x)
    matrix = np.asarray(R.to_dense())
    assert_allclose(images.reshape(3, m), b.reshape(3, n) @ matrix.T, atol=1e-9)
    assert_allclose(weights, matrix.conj().T @ x, atol=1e-9)


def test_a_stack_with_two_symbolic_axes():
    R = jorim.baselines.tikhonov(Convolution(np.ones(3) / 3, 8), 0.1)
    exported = through_bytes(
        R.__call__, jax.ShapeDtypeStruct(export.symbolic_shape("a,b,8"), float)
    )
    data = np.cos(np.arange(48.0)).reshape(2, 3, 8)
    assert_allclose(exported.call(data), R(data), atol=1e-12)


def test_a_solver_from_a_problem_to_a_solution():
    A, alive = np.tri(6), np.arange(6) > 0
    prior = jorim.Prior(cov=Identity(6, float))
    problem = jorim.Problem(scipy.sparse.csr_array(A), 0.1, prior=prior, observed=alive)
    solution = through_bytes(lambda p: jorim.closed_form(p, 2), problem).call(problem)
    assert solution.converged
    assert_allclose(solution.f, Oracle(A, 0.1, observed=alive).f(2))


def test_an_operator_that_runs_python_code_is_no_argument():
    op = from_function(jnp.cumsum, 3)
    with pytest.raises(TypeError, match="close over the operator"):
        through_bytes(lambda op: op @ jnp.ones(3), op)
    assert_allclose(through_bytes(lambda x: op @ x, np.ones(3)).call(np.ones(3)), [1, 2, 3])
