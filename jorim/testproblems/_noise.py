"""White Gaussian noise of a given relative size, for simulated measurements."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import as_array, as_scalar
from jorim._core.control import compiled
from jorim._core.typing import ArrayLike, ScalarLike


def add_noise(b: ArrayLike, level: ScalarLike, *, key: Array | None = None) -> Array:
    """Add white Gaussian noise δ to the data b, with ‖δ‖ = `level` · ‖b‖.

    Without a `key`, δ is always the same. The noise's standard deviation, which is the `eta` of a
    `Problem`, is `level` · ‖b‖ / √b.size.

    Args:
        b: the clean data, a real or complex array of any shape.
        level: the relative size of the noise, a scalar that is not negative.
        key: a JAX random key.

    Returns:
        The noisy data, an array of the shape and type of `b`.

    Raises:
        ValueError: if `b` is not finite, or `level` is negative.

    Example:
        Make data with 1 % of noise.

        >>> A, x = jorim.testproblems.heat(64)
        >>> b = jorim.testproblems.add_noise(A(x), 0.01, key=jax.random.key(1))
        >>> print(f"{np.linalg.norm(b - A(x)) / np.linalg.norm(A(x)):.3f}")
        0.010

    See Also:
        `simulate` draws both images and noisy data from a problem.
    """
    return _add_noise(as_array(b, "b"), as_scalar(level, "level"), key)


@compiled()
def _add_noise(b: Array, level: Array, key: Array | None) -> Array:
    noise = jax.random.normal(jax.random.key(0) if key is None else key, b.shape, b.dtype)
    return b + level * jnp.linalg.norm(b.ravel()) * noise / jnp.linalg.norm(noise.ravel())
