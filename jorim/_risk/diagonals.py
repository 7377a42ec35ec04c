"""The diagonal of a matrix M that is known only by its products.

The method is probing (Tang and Saad, 2012). The pixels are divided into groups, called colours, and

    diag(M) ≈ Σ z ⊙ Mz,

with one probe z for each colour: random signs at its pixels, and zeros elsewhere. The error comes
from the entries Mᵢⱼ with i ≠ j of one colour, so with a colour for each pixel the sum is exact. A
part of low rank is deflated first, and its diagonal added exactly (Baston and Nakatsukasa, 2022).

If M = BBᴴ and B is known, the colours are those of B's columns, and diag(M) ≈ Σ |Bz|². That is
never negative. Where the rows of B reach across many tiles it is still as good as a mean over as
many random vectors, which the first sum is not.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core import rng
from jorim._core.arrays import Shape, real_dtype
from jorim._core.batches import even_batches
from jorim._core.control import frozen, scan
from jorim._linalg.columns import divide, inner, orthonormalizer, outside
from jorim.operators import Operator

PROBES = 512
"""Enough for a tile of 22 × 22 pixels, which is wider than most blurs and correlations."""

_DEFLATED = 64
"""The rank of the deflation. It adds a quarter to the number of products."""

_WIDEST_BLOCK = 64
"""Wider blocks are no faster, and would pad the few probes with zeros."""

_TRIALS = 4
"""Sums over all pixels need few probes."""

Product = Callable[[Array], Array]


def diagonal_of_product(left: Operator, right: Operator, width: int, dtype: Any) -> Array:
    """diag(left·right), exactly, from products with min(left.shape) columns."""
    size, between = left.shape

    def term(E: Array) -> Array:
        if between < size:
            return (left @ E) * jnp.conj(right.H @ E)
        return jnp.conj(right.H @ (left.H @ E)) * E

    count = min(size, between)
    width = even_batches(count, width)[1]
    return _sum_over_colours(term, jnp.arange(count), count, width, jnp.zeros(size, dtype))


def estimate_diagonal(
    product: Product,
    adjoint: Product | None,
    shape: Shape,
    probes: int,
    seed: rng.Seed,
    width: int,
    dtype: Any,
) -> Array:
    """An estimate of diag(M), for an M on images of `shape`; Hermitian if there is no `adjoint`.

    The coupling between distant pixels has low rank. So with Q an orthonormal basis for the leading
    part of M's range and Π = I − QQᴴ, diag(M − ΠMΠ) is computed exactly. Only ΠMΠ is probed, with
    colours whose pixels lie far apart.
    """
    size = math.prod(shape)
    Q = _leading_range(product, size, probes, seed, dtype)
    image = product(Q)
    across = outside(Q, image if adjoint is None else adjoint(Q))
    deflated = jnp.sum(image * jnp.conj(Q) + Q * jnp.conj(across), axis=1)
    signs = rng.signs(rng.split(seed, 0), (size, 1), real_dtype(dtype))

    def term(E: Array) -> Array:
        return signs * E * outside(Q, product(outside(Q, signs * E)))

    return _sum_over_colours(term, *_colours(shape, probes), min(width, _WIDEST_BLOCK), deflated)


def estimate_squares(
    B: Operator, shape: Shape, probes: int, seed: rng.Seed, width: int, dtype: Any
) -> Array:
    """An estimate of diag(BBᴴ), for a B that takes arrays of `shape`.

    With Q a basis for the leading part of the range of Bᴴ, only B(I − QQᴴ) is probed.
    """
    Q = _leading_range(B.H.__matmul__, B.shape[0], probes, seed, dtype)
    signs = rng.signs(rng.split(seed, 0), (B.shape[1], 1), real_dtype(dtype))

    def squares(block: Array) -> Array:
        images = B @ block
        return images * jnp.conj(images)

    def term(E: Array) -> Array:
        return squares(outside(Q, signs * E))

    deflated = jnp.sum(squares(Q), axis=1)
    colours = _colours(shape, probes)
    return _sum_over_colours(term, *colours, min(width, _WIDEST_BLOCK), deflated).real


def is_correlated(M: Operator, seed: rng.Seed, dtype: Any) -> Array:
    """Whether M has more weight off its diagonal than on it. Then `estimate_squares` does better.

    For random signs z, zᵢ(Mz)ᵢ has the mean Mᵢᵢ and the variance Σ|Mᵢⱼ|², over j ≠ i.
    """
    Z = rng.signs(rng.split(seed, 1), (M.shape[0], _TRIALS), dtype)
    samples = frozen(Z * (M @ Z))
    samples = divide(samples, jnp.max(jnp.abs(samples)))
    variance = jnp.sum(jnp.var(samples, axis=1, ddof=1))
    return 2 * variance > jnp.sum(jnp.abs(samples) ** 2) / _TRIALS


def _leading_range(
    product: Product, columns: int, probes: int, seed: rng.Seed, dtype: Any
) -> Array:
    """An orthonormal basis for the products with a few random vectors."""
    Q = frozen(product(rng.uniform(seed, (columns, min(_DEFLATED, probes)), dtype)))
    Q = divide(Q, jnp.max(jnp.abs(Q)))
    for _ in range(2):
        Q = Q @ orthonormalizer(inner(Q, Q))
    return Q


def _sum_over_colours(term: Product, colours: Array, count: int, width: int, start: Array) -> Array:
    """`start` + Σ term(e), over the indicator vectors e of the colours, `width` at a time."""

    @jax.checkpoint
    def add(total: Array, first: Array) -> tuple[Array, None]:
        E = colours[:, None] == first + jnp.arange(width)[None]
        return total + jnp.sum(term(E.astype(start.dtype)), axis=1), None

    return scan(add, start, jnp.arange(0, count, width))[0]


def _colours(shape: Shape, most: int) -> tuple[Array, int]:
    """Each pixel's place in a tile that is repeated over the image, and the tile's size."""
    tile = [1] * len(shape)
    for done, axis in enumerate(np.argsort(shape)):
        side = (most / math.prod(tile)) ** (1 / (len(shape) - done))
        tile[axis] = min(shape[axis], max(int(side + 1e-9), 1))  # 64^⅓ rounds to just under 4
    places = [index % side for index, side in zip(jnp.indices(shape), tile, strict=True)]
    return jnp.ravel_multi_index(places, tile, mode="clip").ravel(), math.prod(tile)
