"""Operators and problems as values: stepped by an optimiser, copied, printed and exported."""

import copy
import functools
import operator
import pickle

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from oracle import Oracle

import jorim
from jorim.operators import Convolution, LowRank, Sparse, from_function

RNG = np.random.default_rng(0)
M = RNG.normal(size=(6, 5)) * (RNG.random((6, 5)) < 0.7)


def on_floats(function, tree):
    return jax.tree.map(lambda x: function(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x, tree)


CHANGES = {
    "negated": lambda x: -x,
    "squared": lambda x: x**2,
    "rounded": lambda x: x.astype(np.complex64 if jnp.iscomplexobj(x) else np.float32),
}


@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize("change", CHANGES)
def test_a_sparse_adjoint_follows_the_values(change, unit):
    op = on_floats(CHANGES[change], Sparse(scipy.sparse.csr_array(unit * M)))
    matrix = op @ np.eye(5)
    assert not np.array_equal(matrix, unit * M)
    assert_allclose(op.H @ np.eye(6), matrix.conj().T, rtol=1e-14)


@pytest.mark.slow
def test_a_step_on_a_sparse_matrix_is_the_step_on_its_entries():
    def risk(A):
        return jorim.closed_form(jorim.Problem(A, 0.3), 2).f

    op = jax.jit(lambda op: (op.H @ op).right)(Sparse(scipy.sparse.csr_array(M)))
    gradient = jax.jit(jax.grad(risk, allow_int=True))(op)
    stepped = jax.tree.map(lambda x, g: x - 0.2 * g if g.dtype == float else x, op, gradient)
    # Each of its two copies gets half the gradient.
    expected = M - 0.1 * (M != 0) * jax.jit(jax.grad(risk))(M)
    assert_allclose(stepped.H @ np.eye(6), expected.T, atol=1e-12)
    assert_allclose(risk(stepped), Oracle(expected, 0.3).f(2))


def test_a_sparse_matrix_whose_copies_have_parted_is_found_out():
    leaves, structure = jax.tree.flatten(Sparse(scipy.sparse.csr_array(M)))
    leaves[0] = 1.01 * leaves[0]
    with pytest.warns(jorim.ConvergenceWarning, match="adjoint"):
        jorim.closed_form(jorim.Problem(structure.unflatten(leaves), 0.3), 2)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies(clone):
    for A in (
        from_function(functools.partial(operator.matmul, jnp.asarray(M)), 5),
        lineax.MatrixLinearOperator(jnp.asarray(M)),
        scipy.sparse.linalg.aslinearoperator(M),
        scipy.sparse.csr_array(M),
    ):
        problem = jorim.Problem(A, 0.1, observed=np.arange(6) > 0)
        assert_allclose(clone(problem).A.H.to_dense(), M.T)
    changed = on_floats(
        lambda x: 2 * x, from_function(functools.partial(operator.matmul, jnp.asarray(M)), 5)
    )
    assert jax.tree.structure(clone(changed)) == jax.tree.structure(changed)
    assert_allclose(clone(changed).to_dense(), 2 * M)


class Gain:
    factor = 2.0

    def __call__(self, x):
        return self.factor * x


def test_a_function_that_has_changed_is_not_pickled():
    op = from_function(gain := Gain(), 3)
    gain.factor = 3.0
    with pytest.raises(pickle.PicklingError, match="no longer computes"):
        pickle.dumps(op)


def with_slope(slope, reverse):
    """The identity, with a derivative of its own."""
    if reverse:
        function = jax.custom_vjp(lambda w: w)
        function.defvjp(lambda w: (w, None), lambda _, g: (slope * g,))
    else:
        function = jax.custom_jvp(lambda w: w)
        function.defjvps(lambda t, *_: slope * t)
    return function


@pytest.mark.parametrize("reverse", [False, True])
def test_custom_derivatives_are_compared_by_what_they_compute(reverse):
    def weighting(function, scale):
        w = jnp.full(4, scale)
        return from_function(lambda x: function(jax.nn.relu(w)) * x, 4)

    ops = [weighting(with_slope(s, reverse), scale) for s, scale in [(2, 1.0), (2, 5.0), (3, 1.0)]]
    first, same, other = map(jax.tree.structure, ops)
    assert first == same != other
    slope = jax.jit(jax.grad(lambda op: jnp.sum(op @ jnp.ones(4))))
    assert [jax.tree.leaves(slope(op))[0][0] for op in ops] == [2, 2, 3]


@pytest.mark.parametrize("placeholder", [jnp.shape, lambda _: None, lambda _: object(), str])
def test_repr_with_placeholders(placeholder):
    blur, update = Convolution(np.ones(3), 5), LowRank(np.ones(5), np.ones(6))
    A = Sparse(scipy.sparse.csr_array(M)) @ (2 * blur) + from_function(lambda x: M @ x, 5)
    problem = jorim.Problem(A, 0.1, P=update, prior=jorim.Prior(1.0), observed=np.ones(6))
    text = repr(jax.tree.map(placeholder, problem))
    assert all(part in text for part in ("Convolution", "LowRank", "5 -> 6", "6 -> 5"))
    solution = jax.eval_shape(lambda: jorim.Solution.empty(jorim.Problem(M, 0.1), 1))
    assert repr(jax.tree.map(placeholder, solution)).startswith("Solution(")
