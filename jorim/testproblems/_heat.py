"""The inverse heat equation: Experiment 1 of Chung and Chung (2016)."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import as_count, as_scalar
from jorim._core.control import compiled, with_derivatives_of
from jorim._core.typing import ScalarLike
from jorim.operators import Dense


def heat(n: int, kappa: ScalarLike = 1.0) -> tuple[Dense, Array]:
    """Make the inverse heat equation on `n` points, as in Hansen's Regularization Tools.

    The task is to find the temperature at a surface over time, from the temperature inside the
    body. A is the midpoint rule for a Volterra equation on [0, 1] with the kernel k(t) = t^(−3/2) ·
    exp(−1 / (4κ²t)) / (2κ√π). The smaller `kappa` is, the more ill-posed is the problem.

    Args:
        n: the number of points, a positive int.
        kappa: κ, a positive scalar. It can be traced and differentiated.

    Returns:
        An n × n `Dense` operator A, and the true solution x, an array of shape (n,).

    Raises:
        ValueError: if `n` or `kappa` is not positive.

    Example:
        Count the singular values that are above a hundredth of the largest, for two values of κ.

        >>> for kappa in (1.0, 2.0):
        ...     A, x = jorim.testproblems.heat(64, kappa)
        ...     values = np.linalg.svd(A.to_dense(), compute_uv=False)
        ...     print(np.sum(values > values[0] / 100))
        20
        63

    See Also:
        `testproblems.blur` and `testproblems.tomography` are the other test problems.
        `testproblems.add_noise` makes the data noisy.
    """
    n = as_count(n, "n", least=1)
    matrix, x = _heat(n, as_scalar(kappa, "kappa", positive=True))
    return Dense(matrix), x


@compiled("n")
def _heat(n: int, kappa: Array) -> tuple[Array, Array]:
    i = jnp.arange(1, n + 1, dtype=kappa.dtype)
    t = (i - 0.5) / n
    kernel = t**-1.5 * jnp.exp(-1 / (4 * kappa**2 * t)) / (2 * kappa * jnp.pi**0.5)
    s = 20 * i / n
    pulse = jnp.select(
        [s < 2, s < 3, 2 * i <= n],
        [0.1875 * s**2, 0.75 + (s - 2) * (3 - s), 0.75 * jnp.exp(-2 * (s - 3))],
    )
    return _lower_toeplitz(kernel / n), pulse


def _lower_toeplitz(column: Array) -> Array:
    # The matrix is n copies of the reversed column, of length 2n + 1, read in rows of length 2n, so
    # that each row is shifted by one. XLA would fuse the kernel's formula into a gather, and
    # evaluate it for every entry. The gather gives the derivatives, being faster to transpose.
    n = len(column)
    copies = jnp.broadcast_to(jnp.pad(column[::-1], (0, n + 1))[None], (n, 2 * n + 1))
    matrix = copies.ravel()[: 2 * n * n].reshape(n, 2 * n)[:, n - 1 : 2 * n - 1]
    lags = jnp.arange(n, 2 * n)[:, None] - jnp.arange(n)[None]
    entries = jnp.pad(column, (n, 0)).at[lags]
    return with_derivatives_of(entries.get(mode="promise_in_bounds"), matrix)
