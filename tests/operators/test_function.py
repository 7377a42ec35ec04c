"""Operators made from JAX functions."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from operator_kinds import assert_acts_as, assert_close, entries, matrix_of

from jorim.operators import check_adjoint, from_function

W = entries(2, 3)
GAINS = entries(2, 2, dtype=complex)


@pytest.mark.parametrize(
    ("function", "dtype"),
    [
        (lambda xp, x: xp.diff(W * x, axis=1), float),
        (lambda xp, x: xp.fft.fft2(x)[:, ::2], complex),
        (lambda xp, x: xp.fft.irfft(GAINS * xp.fft.rfft(x), 3), float),
        (lambda xp, x: xp.sum(x), float),
        (lambda xp, x: x, float),
        (lambda xp, x: xp.zeros(2), float),
    ],
    ids=["images", "complex", "real with complex constants", "scalar", "identity", "zero"],
)
def test_the_derived_adjoint(function, dtype):
    op = from_function(lambda x: function(jnp, x), (2, 3))
    assert (op.dtype, op.out_shape) == (dtype, np.shape(function(np, W)) or (1,))
    assert_acts_as(op, matrix_of(lambda x: function(np, x), (2, 3)))


def test_the_adjoint_of_a_time_stepper():
    def simulate(x):
        return jax.lax.scan(lambda u, _: (u - 0.3 * jnp.roll(u, 1), u[0]), x, length=5)[1]

    step = np.eye(6) - 0.3 * np.roll(np.eye(6), 1, axis=0)
    matrix = np.array([np.linalg.matrix_power(step, k)[0] for k in range(5)])
    assert_acts_as(from_function(simulate, 6), matrix)


def test_a_given_adjoint_is_used():
    right = from_function(jnp.cumsum, 6, adjoint=lambda y: jnp.cumsum(y[::-1])[::-1])
    assert_acts_as(right, np.tri(6))
    assert check_adjoint(from_function(jnp.cumsum, 6, adjoint=jnp.cumsum)) > 0.1


def test_an_adjoint_that_cannot_be_derived_is_asked_for():
    def doubled_twice(x):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 2 * s[1]), (0, x))[1]

    op = from_function(doubled_twice, 3)
    assert_close(op @ W[0], 4 * W[0])
    with pytest.raises(TypeError, match="pass adjoint to from_function"):
        op.H @ W[0]


def test_single_precision_on_request():
    op = from_function(jnp.cumsum, 6, dtype=np.float32)
    assert op.dtype == np.float32
    assert_acts_as(op, np.tri(6), 1e-6)


@pytest.mark.parametrize(
    "function", [jnp.square, jnp.tanh, jnp.sqrt, lambda x: x + 1, lambda x: 1j * jnp.conj(x)]
)
def test_check_adjoint_reveals_what_is_not_linear(function):
    assert check_adjoint(from_function(function, 6)) > 0.01


def test_closed_over_values_are_batched_and_differentiated():
    def loss(w):
        op = from_function(lambda x: jnp.cumsum(w * x), 3)
        return jax.jit(lambda op: jnp.sum(op.H @ jnp.ones(3)))(op)

    assert_close(jax.jit(jax.vmap(jax.grad(loss)))(W), [[3, 2, 1]] * 2)


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray, lambda w: jnp.asarray(w[0])])
def test_a_new_closure_with_new_arrays_is_not_compiled_anew(convert):
    chex.clear_trace_counter()
    apply = jax.jit(chex.assert_max_traces(lambda op: op @ np.ones(3), n=1))
    for w in map(convert, W):
        op = from_function(lambda x, w=w: jnp.cumsum(jnp.where(np.arange(3) > 0, w * x, 0)), 3)
        assert_close(apply(op), np.cumsum(np.asarray(w) * [0, 1, 1]))


def test_different_functions_never_share_a_program():
    x = W[0]
    for k in (1, 2):
        inner = jax.jit(lambda x, k=k: W[k - 1] * x)
        assert_close(from_function(lambda x, k=k: k * x, 3) @ x, k * x)
        assert_close(from_function(lambda x, k=k: jnp.roll(x, k), 3) @ x, np.roll(x, k))
        assert_close(from_function(inner, 3) @ x, W[k - 1] * x)


def test_values_are_those_at_the_time_of_construction():
    weights = np.ones(3)

    def weigh(x):
        return weights * x

    before = from_function(weigh, 3)
    weights *= 2
    assert_close(before @ W[0], W[0])
    assert_close(from_function(weigh, 3) @ W[0], 2 * W[0])


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (W, {}, TypeError, "fn must be a function"),
        (np.fft.fft, {}, TypeError, "fn must be.*JAX can trace.*LinearOperator"),
        (jnp.fft.rfft, {}, TypeError, "must take complex128 too.*stack the real and imaginary"),
        (jnp.real, {"dtype": complex}, TypeError, "real values for complex input"),
        (jnp.diff, {"adjoint": jnp.diff}, ValueError, r"adjoint must return shape \(6,\), got"),
        (jnp.negative, {"adjoint": jnp.fft.ifft}, TypeError, "adjoint must return real values"),
    ],
)
def test_mistakes(function, options, error, message):
    with pytest.raises(error, match=message):
        from_function(function, 6, **options)
