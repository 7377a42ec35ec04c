"""`sweep` and `track` inside a program."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle

import jorim
from jorim._risk.solution import blank
from jorim._sequences.running_inverse import _recompress
from jorim.operators import Dense

RNG = np.random.default_rng(0)


def test_what_build_refers_to_is_read_at_each_call():
    def build(eta):
        return jorim.Problem(A, eta)

    for A in (np.tri(4), 3 * np.tri(4)):
        swept = jorim.sweep(build, [1.0], 2, solver=jorim.closed_form)
        tracked = jorim.track(build, [1.0], None, 2, solver=jorim.closed_form).solutions
        assert_allclose([swept.f[0], tracked.f[0]], Oracle(A, 1.0).f(2))


def recording(problem, rank, *, weights, power):
    """A solver that does no work, and returns its options in `f`."""
    return blank(problem, rank, jnp.sum(weights**power), jnp.zeros(()))


@pytest.mark.parametrize("name", ["sweep", "track"])
def test_a_new_partial_compiles_only_for_a_new_number(name):
    def f(weights, power):
        solver, build = functools.partial(counted, weights=weights, power=power), identity
        if name == "sweep":
            return jorim.sweep(build, [1.0], 1, solver=solver).f[0]
        return jorim.track(build, [1.0], None, 1, solver=solver).solutions.f[0]

    chex.clear_trace_counter()
    counted = chex.assert_max_traces(recording, n=2)
    found = [f(np.array([1.0, w]), power) for w, power in [(2, 2), (3, 2), (2, 3), (3, 3)]]
    assert found == [5, 10, 9, 28]


def identity(eta):
    return jorim.Problem(np.eye(2), eta)


def test_the_products_in_build_ask_for_full_precision():
    def final(M):
        solver = functools.partial(recording, weights=1.0, power=1)
        path = jorim.track(lambda k: jorim.Problem(M @ (k * M), 1), [1.0], None, 1, solver=solver)
        return path.inverse

    program = str(jax.make_jaxpr(final)(np.eye(2)))
    assert program.count("dot_general") == program.count("HIGHEST") // 2 > 0


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "complex", "ties among the kept", "columns to spare"])
def test_second_derivatives_through_a_cut(case):
    """The cut of `track` against differences of NumPy's truncated SVD, in both modes."""
    U, dU, V, dV = (RNG.normal(size=shape) for shape in [(7, 5), (7, 5), (6, 5), (6, 5)])
    weights = RNG.normal(size=(7, 6))
    if case == "complex":
        U, dV = U + 1j * dU[::-1], 1j * dV
    if case == "ties among the kept":
        U, V = np.eye(7, 5) @ np.diag([3, 3, 2, 1, 1]), np.eye(6, 5)
    if case == "columns to spare":
        U, dU = (x @ np.diag([1, 1, 0, 0, 0]) for x in (U, dU))

    def cut(t):
        X, Y = _recompress(Dense(np.eye(6)), U + t * dU, V + t * dV, 3)
        return jnp.sum(weights * X.dot(Y.conj().T)).real

    def truncated(t):
        left, sigma, right = np.linalg.svd((U + t * dU) @ (V + t * dV).conj().T)
        return np.sum(weights * (left[:, :3] @ np.diag(sigma[:3]) @ right[:3])).real

    h = 1e-4
    before, at, after = map(truncated, (-h, 0, h))
    found = jax.jit(lambda t: (cut(t), jax.grad(cut)(t), jax.hessian(cut)(t)))(0.0)
    expected = at, (after - before) / (2 * h), (after - 2 * at + before) / h**2
    assert_allclose(found, expected, rtol=1e-4)
