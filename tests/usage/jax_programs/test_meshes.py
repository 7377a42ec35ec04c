"""Meshes with explicit axes, and `shard_map`."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from oracle import Oracle

import jorim
from jorim.operators import Convolution, Dense, Sparse, from_function

MESH = jax.make_mesh((2,), ("d",), axis_types=(jax.sharding.AxisType.Explicit,))
RNG = np.random.default_rng(0)
A, FRAMES, ETAS = RNG.normal(size=(8, 6)), RNG.normal(size=(4, 8)), np.array([0.5, 1.0])
ALIVE = np.arange(8) != 3
CONTEXTS = {"no mesh set": contextlib.nullcontext, "set_mesh": lambda: jax.set_mesh(MESH)}


def split(array):
    return jax.device_put(array, jax.NamedSharding(MESH, jax.P("d")))


def risk(A, eta=0.5, solver=jorim.closed_form, observed=None):
    return solver(jorim.Problem(A, eta, observed=observed), 2).f


def slope(function, h=1e-6):
    return (function(h) - function(-h)) / (2 * h)


@pytest.mark.sample("set_mesh")
@pytest.mark.parametrize("context", CONTEXTS)
def test_a_sharded_problem_under_jit_and_grad(context):
    def masked(A, observed):
        return risk(A, observed=observed)

    with CONTEXTS[context]():
        f, gradient = jax.jit(jax.value_and_grad(masked))(split(A), split(ALIVE))
    assert jax.typeof(gradient) == jax.typeof(split(A))
    assert_allclose(f, Oracle(A, 0.5, observed=ALIVE).f(2))
    expected = slope(lambda t: Oracle(A + t, 0.5, observed=ALIVE).f(2))
    assert_allclose(np.sum(np.asarray(gradient)), expected, rtol=1e-6)


def test_grad_outside_jit():
    gradient = jax.grad(lambda A: jorim.objective(jorim.Problem(A, 0.5, P=np.eye(6, 8))))(split(A))
    assert_allclose(gradient, 2 * np.eye(8, 6) @ (A[:6] - np.eye(6)))


@pytest.mark.parametrize("context", CONTEXTS)
def test_frames_stay_split_as_they_were(context):
    with CONTEXTS[context]():
        blur = Convolution([1.0], 6) @ from_function(jnp.cumsum, 6).H
        R = blur @ (Dense(split(A)).H + Sparse(scipy.sparse.csr_array(A.T)))
        images, columns = jax.jit(lambda R, b: (R(b), R @ b.T))(R, split(FRAMES))
    assert jax.typeof(images).sharding.spec == jax.P("d", None)
    assert jax.typeof(columns).sharding.spec == jax.P(None, "d")
    assert_allclose([images, columns.T], [2 * FRAMES @ A @ np.tri(6)] * 2)


@pytest.mark.slow
@pytest.mark.parametrize(("context", "mesh"), [("no mesh set", None), ("set_mesh", MESH)])
def test_sweep_with_arrays_that_are_already_laid_out(context, mesh):
    with CONTEXTS[context]():
        matrix = split(A)

        def build(eta):
            return jorim.Problem(matrix * eta**2, eta)

        found = jorim.sweep(build, split(ETAS), 2, solver=jorim.closed_form, mesh=mesh)
    assert_allclose(found.f, [Oracle(A * eta**2, eta).f(2) for eta in ETAS])


def per_device(function):
    each = jax.shard_map(lambda x: function(x[0])[None], mesh=MESH, out_specs=jax.P("d"))
    return jax.jit(each)


@pytest.mark.slow
def test_values_and_derivatives_within_shard_map():
    def scaled(t):
        return risk(from_function(lambda x: t * (A @ x), 6))

    found = per_device(lambda t: jnp.stack(jax.value_and_grad(scaled)(t)))(split(ETAS))
    for t, (f, derivative) in zip(ETAS, np.asarray(found), strict=True):
        assert_allclose(f, Oracle(t * A, 0.5).f(2))
        assert_allclose(derivative, slope(lambda h, t=t: Oracle((t + h) * A, 0.5).f(2)), rtol=1e-6)


def test_the_iteration_has_consistent_types():
    """Sharded types are checked when a program is traced, so it need not be compiled."""
    solver = functools.partial(jorim.solve, matrix_free=True)
    within = per_device(lambda eta: risk(A, eta, solver)).eval_shape(split(ETAS))
    explicit = jax.jit(lambda A: risk(A, solver=solver)).eval_shape(split(A))
    assert (within.shape, explicit.shape) == ((2,), ())
