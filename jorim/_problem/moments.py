"""`Moments`: the sums over pairs that learning from them needs.

Let z be a pair's data b followed by its image x, z̄ the mean of z, and w the weight of a pair.
Beside z̄ and Σw, only the scatter about the mean is kept:

    Σ w·(z − z̄)(b − b̄)ᴴ,    and    Σ w·|x − x̄|² for each pixel.

Two sets are pooled by the formula of Chan, Golub and LeVeque (1979), which subtracts no large sums.
So a large mean costs no digits.

In a long stream, one more pair changes these numbers by less than their rounding errors: float32
cannot add 1 to 2²⁴. So each is held as two floats, its rounded value and the remainder, and every
change is added to the remainder first (compensated summation: Kahan, 1965). In double precision
only the mean needs that.
"""

from __future__ import annotations

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import (
    NOT_FINITE,
    Shape,
    as_array,
    as_scalar,
    as_shape,
    float_dtype,
    is_single,
    is_traced,
    on_device,
    real_dtype,
)
from jorim._core.control import compiled, frozen, nan_unless
from jorim._core.foreign import to_numpy
from jorim._core.memory import require_device_memory
from jorim._core.pytree import Pytree, describe
from jorim._core.typing import ArrayLike, DTypeLike, ScalarLike, ShapeLike
from jorim._linalg.columns import divide, dots, inner
from jorim._problem.pairs import require_pairs
from jorim.operators._base import common_dtype

_THIN, _RUN = 16, 2**11
"""XLA adds the terms of a product of few columns one by one, which in float32 errs by 1 % after 10⁷
rows. So such a product is summed in runs of rows."""

_SUMS = ("count", "_scatter", "_squares")
"""The attributes that grow with the weights of the pairs."""


class Moments(Pytree):
    """The sums that summarise pairs of data and images, in a memory that does not grow.

    Use it when pairs arrive as a stream, or are too many to keep. `a + b` pools two sets of pairs.
    `0.99 * a` multiplies the weights of the pairs in `a`, which start at 1, so that old pairs are
    slowly forgotten. `Problem.from_moments` then states the problem.

    For m measurements and q pixels, it takes the memory of m(m + q) numbers in double precision. In
    single precision each sum is held as two floats, so that a long stream is as accurate as one
    batch.

    Args:
        data: the measurements, an array of shape (k, ...) with k ≥ 1 and m entries in each.
        images: what each should give, an array of shape (k, ...) with q entries in each. For either
            array, shape (k,) means (k, 1). A measurement or a pixel may be NaN or masked, if it is
            so in every pair, here and in all that is pooled with these.

    Raises:
        ValueError: if the shapes do not fit, the moments do not fit in the device's memory, or any
            other value is not finite. Under `jit`, such a value makes the moments NaN, and a
            solver's status `NOT_FINITE`.
        TypeError: if an argument is not numeric.

    Example:
        Collect four batches of 50 pairs, and halve the weight of the older pairs each time.

        >>> A, _ = jorim.testproblems.heat(64)
        >>> rng = np.random.default_rng(0)
        >>> images = np.cumsum(0.05 * rng.standard_normal((200, 64)), axis=1)
        >>> data = A(images) + 0.001 * rng.standard_normal((200, 64))
        >>> seen = jorim.Moments.empty(64, 64)
        >>> for batch in np.split(np.arange(200), 4):
        ...     seen = 0.5 * seen + jorim.Moments(data[batch], images[batch])
        >>> print(seen.count)
        93.75

    See Also:
        `Problem.from_moments` states the problem that the moments describe.
        `parameters.cross_validate` chooses `eta` from several sets of moments.
    """

    __array_ufunc__ = None  # so that NumPy leaves `weight * moments` to `__rmul__`

    count: Array
    """The total weight of the pairs, a real scalar."""
    _mean: Array  # z̄, rounded; m + q entries
    _remainder: Array  # z̄ − `_mean`
    _scatter: Array  # (m + q) × m
    _squares: Array  # q entries, real
    _sum_remainders: tuple[Array, ...] = ()  # of the `_SUMS`, in single precision
    _missing: Array  # m + q entries, real: 1 where z is missing and counts as zero, or else 0
    _data_shape: Shape
    _image_shape: Shape

    def __init__(self, data: ArrayLike, images: ArrayLike) -> None:
        data = as_array(data, "data", finite=False)
        images = as_array(images, "images", finite=False)
        require_pairs(data.shape, images.shape, least=1)
        _require_memory(data.shape[1:], images.shape[1:], common_dtype((data, images)))
        vars(self).update(vars(_of_batch(data, images)))
        if _has_fault(self):
            _refuse_batch(data, images)

    @classmethod
    def empty(
        cls, data_shape: ShapeLike, image_shape: ShapeLike, dtype: DTypeLike | None = None
    ) -> Moments:
        """Return the moments of no pairs, to start a sum or a `jax.lax.scan`.

        Args:
            data_shape: the shape of one pair's data, an int or a tuple of ints.
            image_shape: the shape of its image, likewise.
            dtype: the type of the sums; by default JAX's default float. In a `scan` it must hold
                that of the pairs, so pass `complex` for complex ones.

        Returns:
            `Moments` whose `count` is 0.

        Raises:
            ValueError: if a size is less than 1, or the moments do not fit in the device's memory.

        Example:
            >>> jorim.Moments.empty(64, (8, 8))
            Moments(count=0, data_shape=(64,), image_shape=(8, 8))
        """
        shapes = as_shape(data_shape, "data_shape"), as_shape(image_shape, "image_shape")
        (m, q), kind = map(math.prod, shapes), float_dtype(np.dtype(dtype))
        real = real_dtype(kind)
        _require_memory(*shapes, kind)

        def zeros(shape: ShapeLike, dtype: np.dtype) -> Array:
            return on_device(np.zeros(shape, dtype))

        def sums() -> tuple[Array, ...]:
            return zeros((), real), zeros((m + q, m), kind), zeros(q, real)

        return object.__new__(cls)._hold(
            shapes[0],
            shapes[1],
            **dict(zip(_SUMS, sums(), strict=True)),
            _sum_remainders=sums() if is_single(kind) else (),
            _mean=zeros(m + q, kind),
            _remainder=zeros(m + q, kind),
            _missing=zeros(m + q, real),
        )

    def _hold(self, data_shape: Shape, image_shape: Shape, **arrays: Any) -> Self:
        self._data_shape, self._image_shape = data_shape or (1,), image_shape or (1,)
        for name, array in arrays.items():
            setattr(self, name, array)
        return self

    def __add__(self, other: Moments) -> Moments:
        if not isinstance(other, Moments):
            return NotImplemented
        require_alike(self, other)
        total = _pooled(self, other)
        if _has_fault(total):
            _refuse_sum(self, other)
        return total

    def __radd__(self, other: int) -> Moments:
        """For `sum`, which starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, weight: ScalarLike) -> Moments:
        name = "the weight of Moments"
        factor = as_scalar(weight, name)
        if isinstance(weight, Array) or is_traced(weight):
            return _weighted(self, factor, None)
        # float32 would round a weight of 1 − 10⁻⁸ to 1, and so forget nothing.
        return _weighted(self, factor, min(float(to_numpy(weight, name).item()) - 1, 1.0))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return describe(
            "Moments", count=self.count, data_shape=self._data_shape, image_shape=self._image_shape
        )


def require_moments(moments: Any, name: str) -> None:
    """Refuse anything but the `Moments` of one set of pairs."""
    if not isinstance(moments, Moments):
        raise TypeError(f"{name} must be a jorim.Moments, got {type(moments).__name__}")
    if np.ndim(moments.count):
        raise ValueError(
            f"{name} must be one Moments, got a stack of shape {moments.count.shape}. Use "
            "jax.vmap, or pool the stack with jax.lax.scan."
        )


def require_alike(first: Moments, second: Moments) -> None:
    """Refuse two that cannot be pooled because of their shapes."""
    for moments in (first, second):
        require_moments(moments, "each term")
    shapes = [(moments._data_shape, moments._image_shape) for moments in (first, second)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "to be pooled, Moments must have data and images of the same shapes, got "
            + " and ".join(f"data {data} with images {images}" for data, images in shapes)
            + ". A single pair needs a first axis too, as in Moments(b[None], x[None])."
        )


def _require_memory(data_shape: Shape, image_shape: Shape, dtype: np.dtype) -> None:
    """Any use of the moments takes at least one more array of the size of the scatter."""
    m, q = math.prod(data_shape), math.prod(image_shape)
    require_device_memory(
        (2 + is_single(dtype)) * m * (m + q) * dtype.itemsize,
        f"Moments of {m} measurements and {q} pixels",
        "Use Problem.from_pairs, whose memory is that of the pairs, or bin the data",
    )


@compiled()
def _of_batch(data: Array, images: Array) -> Moments:
    count, dtype = len(data), jnp.result_type(data, images)
    real = real_dtype(dtype)

    def differences(rows: Array, absent: Any) -> tuple[Array, Array, Array, Array]:
        """The rows less the first; the two parts of their mean; and what is missing."""
        rows = rows.reshape(count, -1).astype(dtype)
        missing = absent(rows[0]) & ~jnp.all(absent(rows[0]))  # nothing but NaN is a fault
        first = jnp.where(missing, 0, frozen(rows[0]))
        # From differences, a constant channel has no scatter, and not one of rounding errors.
        rows = jnp.where(missing[None], jnp.where(absent(rows), 0, jnp.nan), rows - first[None])
        return rows, first, jnp.mean(rows, axis=0), missing.astype(real)

    B, *of_data = differences(data, lambda values: ~jnp.isfinite(values))
    X, *of_images = differences(images, jnp.isnan)
    first, shift, missing = map(jnp.concatenate, zip(of_data, of_images, strict=True))
    m = B.shape[1]
    B -= shift[None, :m]  # then BᴴX does not depend on the mean of X, which saves a copy of that
    scatter, X = jnp.hstack([_products(B, B), _products(B, X)]).T, X - shift[None, m:]
    mean, remainder = _as_two_floats(first, shift)
    sums = jnp.asarray(count, real), scatter, dots(X, X)
    return object.__new__(Moments)._hold(
        data.shape[1:],
        images.shape[1:],
        **dict(zip(_SUMS, sums, strict=True)),
        _sum_remainders=tuple(map(jnp.zeros_like, sums)) if is_single(dtype) else (),
        _mean=mean,
        _remainder=remainder,
        _missing=missing,
    )


def _products(left: Array, right: Array) -> Array:
    """leftᴴ·right, whose rounding errors hardly grow with the number of rows."""
    if len(left) <= _RUN or min(left.shape[1], right.shape[1]) >= _THIN:
        return inner(left, right)
    runs = (
        jnp.pad(rows, ((0, -len(rows) % _RUN), (0, 0))).reshape(-1, _RUN, rows.shape[1])
        for rows in (jnp.conj(left), right)
    )
    return jnp.sum(jax.vmap(lambda a, b: a.T @ b)(*runs), axis=0)


def _as_two_floats(large: Array, small: Array) -> tuple[Array, Array]:
    """Their rounded sum, which has the derivative, and its rounding error (Dekker, 1971)."""
    total = large + small
    # The `where` changes no value. It stops XLA from turning (c + x) − c into x, for a constant c.
    return total, frozen(small - (jnp.where(small == 0, large, total) - large))


def _sums(moments: Moments) -> list[tuple[Array, Any]]:
    """Each of the `_SUMS`, and its remainder."""
    values = (getattr(moments, name) for name in _SUMS)
    return list(zip(values, moments._sum_remainders or (0, 0, 0), strict=True))


def _with_sums(moments: Moments, terms: list[tuple[Array, Array]]) -> Moments:
    """`moments`, with each of the `_SUMS` replaced by a large term plus a small one."""
    sums, remainders = zip(*(_as_two_floats(*pair) for pair in terms), strict=True)
    return moments._replace(
        **dict(zip(_SUMS, sums, strict=True)),
        _sum_remainders=remainders if is_single(sums[0].dtype) else (),
    )


@compiled()
def _pooled(a: Moments, b: Moments) -> Moments:
    m, heavier = a._scatter.shape[1], a.count >= b.count

    def of_heavier(of_a: Array, of_b: Array) -> Array:
        return jnp.where(heavier, of_a, of_b)

    share = divide(of_heavier(b.count, a.count), a.count + b.count)
    step = (b._mean - a._mean) + (b._remainder - a._remainder)
    shift = of_heavier(a._remainder + share * step, b._remainder - share * step)
    agree = (a._missing == b._missing) | (a.count == 0) | (b.count == 0)
    mean, remainder = _as_two_floats(of_heavier(a._mean, b._mean), nan_unless(agree, shift))
    weighted = of_heavier(a.count, b.count) * share * step
    squares = jnp.real(weighted * jnp.conj(step))[m:]
    between: tuple[Any, ...] = 0, jnp.outer(weighted, jnp.conj(step[:m])), squares
    terms = [
        (of_heavier(x, y), of_heavier(y, x) + added + (x_remainder + y_remainder))
        for (x, x_remainder), (y, y_remainder), added in zip(
            _sums(a), _sums(b), between, strict=True
        )
    ]
    missing = of_heavier(a._missing, b._missing)
    return _with_sums(a, terms)._replace(_mean=mean, _remainder=remainder, _missing=missing)


@compiled()
def _weighted(moments: Moments, weight: Array, change: Any) -> Moments:
    """`change` is weight − 1, or None. Near 1, the product is the compensated sum x + change·x."""
    real = moments.count.dtype
    change = jnp.asarray(weight - 1 if change is None else change).astype(real)
    weight, near = nan_unless(weight >= 0, weight).astype(real), jnp.abs(change) < 0.5
    factor, change = jnp.where(near, 1, weight), jnp.where(near, change, 0)
    terms = [(factor * x, change * x + weight * remainder) for x, remainder in _sums(moments)]
    return _with_sums(moments, terms)


@compiled()
def is_finite(moments: Moments) -> Array:
    """Any fault shows in the mean or in the sums of squares."""
    squares = jnp.diag(moments._scatter)
    parts = moments.count[None], moments._remainder, squares, moments._squares
    return jnp.all(jnp.isfinite(jnp.concatenate(parts)))


def _has_fault(moments: Moments) -> bool:
    return not is_traced(moments) and not jax.device_get(is_finite(moments))


def _refuse_batch(data: Array, images: Array) -> None:
    for name, part, stack in (("data", "measurement", data), ("images", "pixel", images)):
        rows = np.reshape(jax.device_get(stack), (len(stack), -1))
        missing = np.all(~np.isfinite(rows) if name == "data" else np.isnan(rows), axis=0)
        faults = np.argwhere(~np.isfinite(rows) & (~missing | missing.all()))
        if len(faults):
            raise ValueError(
                f"{name} {NOT_FINITE} at {part} {faults[0, 1]} of pair {faults[0, 0]}. A {part} "
                f"may be missing only if it is NaN in every pair, and some {part} must be left."
            )
    raise ValueError(_overflow(data.dtype))


def _refuse_sum(a: Moments, b: Moments) -> None:
    for moments in (a, b):
        require_finite(moments, "each term")
    differ = np.flatnonzero(jax.device_get(a._missing) != jax.device_get(b._missing))
    if not len(differ):
        raise ValueError(_overflow(a.count.dtype))
    m = a._scatter.shape[1]
    part = (
        f"measurement {differ[0]} of data" if differ[0] < m else f"pixel {differ[0] - m} of images"
    )
    raise ValueError(
        f"{part} is NaN or masked in one of the Moments to be pooled, and not in the other. It may "
        "be missing only if it is so in every pair."
    )


def _overflow(dtype: np.dtype) -> str:
    return f"the sums of squares of data and images overflow {dtype}. Change the units."


def require_finite(moments: Moments, name: str) -> None:
    """Refuse moments with a fault that could not be raised when they were computed."""
    if _has_fault(moments):
        raise ValueError(
            f"{name} must be finite. Under jit, Moments become NaN if data or images hold "
            "infinity, or NaN in only some pairs; if a weight is negative; or if squares overflow."
        )
