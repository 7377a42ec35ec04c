"""What a direct call saves in Python must change no result."""

import copy
import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jorim
from jorim._core.pytree import flattened
from jorim.operators import Dense, LowRank, Operator

M = np.random.default_rng(0).normal(size=(4, 6))
FRAME = np.arange(6.0)


def repaired(scale=1):
    return jorim.Affine(Dense(scale * M) + LowRank(np.ones(4), np.eye(6)[1]), np.ones(4))


class Weighted(Operator):
    """It holds its weights in a list, and refuses anything but a JAX array."""

    scale = 1

    def __init__(self):
        super().__init__(6, 6)
        self.weights = [jnp.ones(6)]

    def forward(self, X):
        return X.at[:].multiply(self.scale * self.weights[0][:, None])


def test_the_arrays_are_arguments_of_one_program():
    first, second, compiled = repaired(), repaired(2), []
    assert_allclose(first(FRAME), M @ FRAME + 2)
    assert flattened(first) is flattened(first)

    def note(event, *_, **__):
        compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        assert_allclose(second(FRAME), 2 * M @ FRAME + 2)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not compiled


def test_copies_and_changes_of_an_operator_that_was_called():
    R = repaired()
    before = pickle.dumps(R)
    R(FRAME)
    assert pickle.dumps(R) == before
    for clone in (copy.copy(R), copy.deepcopy(R), pickle.loads(before)):
        assert_allclose(clone(FRAME), M @ FRAME + 2)
    assert_allclose(jax.tree.map(lambda x: 2 * x, R)(FRAME), 2 * M @ FRAME + 6)
    assert_allclose(R._replace(offset=jnp.zeros(4))(FRAME), M @ FRAME + 1)


def test_a_change_within_an_operator_of_the_user_is_seen():
    R = Dense(M) @ (own := Weighted())
    assert_allclose(R(FRAME), M @ FRAME)
    own.weights[0] = 2 * own.weights[0]
    assert_allclose(R(FRAME), 2 * M @ FRAME)
    own.scale = 3.0
    assert_allclose(R(FRAME), 6 * M @ FRAME)
    with jax.disable_jit():
        assert_allclose(own @ FRAME, 6 * FRAME)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        own @ np.full(6, np.nan)


def test_the_arrays_of_an_operator_that_was_called_are_freed_with_it():
    R = repaired()
    R(FRAME).block_until_ready()
    matrix = weakref.ref(R.linear.left.matrix)
    del R
    gc.collect(0)
    assert matrix() is None


def test_a_frame_is_copied_and_converted_as_any_array_is():
    R, frame = repaired(), FRAME.copy()
    image = R(frame)
    frame[:] = 0
    assert_allclose(image, M @ FRAME + 2)
    for form in (FRAME.astype("u1"), FRAME.astype(">f8"), FRAME[:, None], FRAME.repeat(2)[::2]):
        assert_allclose(R(form), image)
    assert np.isnan(R(np.ma.masked_equal(FRAME, 2))).all()
    with pytest.raises(ValueError, match=r"x must have shape \(\.\.\., 6\), got \(5,\)"):
        R(FRAME[:5])
    with pytest.raises(TypeError, match="x must be an array of numbers"):
        R(FRAME.astype(str))


@pytest.mark.parametrize("other", [0, np.nan, np.inf])
@pytest.mark.parametrize("size", [1e60, 1e-60])
def test_a_frame_outside_the_range_of_float32_is_refused(size, other, single_precision):
    with pytest.raises(ValueError, match="outside the range of float32"):
        Dense(M)(np.append(size * FRAME[1:], other))
