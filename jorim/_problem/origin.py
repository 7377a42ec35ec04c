"""What a problem was stated from: a model, pairs, or the moments of pairs.

Every problem holds an operator A and a target T. Its origin holds the rest, and knows what differs
between the three kinds. `pairs` and `equivalent_pairs` say how A and T stand for examples.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import Shape, is_traced, violates
from jorim._core.control import compiled, when
from jorim._core.pytree import Pytree, describe
from jorim._core.sharding import layout_of
from jorim._linalg.columns import divide, root
from jorim._problem.prior import Prior
from jorim.operators import Operator
from jorim.operators._base import common_dtype
from jorim.operators._convert import convert
from jorim.operators._plain import Mask

ARGUMENTS = ("A", "eta", "prior", "P", "noise_cov", "observed", "target", "affine")


class FromModel(Pytree):
    """A forward operator, a prior and noise. They leave nothing to add."""

    has_examples: ClassVar[bool] = False  # whether A and T are stored, with examples for columns
    takes_probes: ClassVar[bool] = True  # whether a user may have f estimated from random vectors
    replaceable: ClassVar[tuple[str, ...]] = ARGUMENTS
    name_of_A: ClassVar[str] = "A"

    def mean(self, prior: Prior, n: int, dtype: Any) -> Array | None:
        """μ as a vector, or None if it is zero. For pairs, Aμ and Tμ are the examples' means."""
        return None if prior.mean is None else jnp.full(n, prior.mean, dtype)

    def centred(self, rows: Array) -> Array:
        """For examples, rows·(I − μμᴴ): the rows of A or T without their means.

        A model's mean is a separate term of its prior, so its rows stay as they are.
        """
        return rows

    def reference(self, P: Operator | None) -> Operator | None:
        """The R₀ of the term η²‖R − R₀‖² in f: P for examples, and None for zero."""
        return None

    def plus_unexplained(self, errors: Array, *, total: bool = False) -> Array:
        """The error of each pixel, or the `total` error, with the part that T leaves out."""
        return errors

    def unexplained_noise(self, white: Any) -> Any:
        """Draws of that part, by `white(rows, deviations)`."""
        return 0

    def plus_rounding(self, errors: Array, eta: Array, weights: Array) -> Array:
        """`errors`, with what the rounding in A can change for each column of `weights`."""
        return errors

    def with_pixels(self, count: int) -> Self:
        """The origin for another target with `count` rows and the same TᴴT."""
        return self

    def known_rows(self, op: Operator) -> Operator:
        """`op` with zero rows at the pixels that no example has."""
        return op

    def filled(self, target: Any, A: Operator, P: Operator | None, observed: Array | None) -> Any:
        """`target` with the rows of PA at those pixels, where P then has no error to correct."""
        return target

    def in_words(self, A: Operator, target: Operator | None) -> str:
        """What fixes the shape of an inverse, for an error message."""
        also = "" if target is None else f" and a target of shape {target.shape}"
        return f"A of shape {A.shape}{also}"

    def describe(self, count: int, data: Shape, image: Shape, arguments: dict[str, Any]) -> str:
        """The problem's `repr`, from its replaceable `arguments`."""
        return describe("Problem", **arguments)


class FromPairs(FromModel):
    """k pairs of data and images."""

    has_examples = True
    replaceable = ("eta", "P", "observed", "affine")
    name_of_A = "data"

    def __init__(self, blank: Array) -> None:
        self.blank = blank  # a mask of the pixels that are missing in every image

    def mean(self, prior: Prior, n: int, dtype: Any) -> Array:
        return jnp.full(n, n**-0.5, dtype)

    def centred(self, rows: Array) -> Array:
        return rows - jnp.mean(rows, axis=1, keepdims=True)

    def reference(self, P: Operator | None) -> Operator | None:
        return P

    def known_rows(self, op: Operator) -> Operator:
        return Mask(~self.blank) @ op

    def filled(self, target: Any, A: Operator, P: Operator | None, observed: Array | None) -> Any:
        if not is_traced(self.blank) and not violates(self.blank, lambda _, x: ~x):
            return target
        filled = _fill_rows(target._matrix(), self.blank, A, P, observed)
        return convert(filled, "images", finite=False).reshape(target.in_shape, target.out_shape)

    def in_words(self, A: Operator, target: Any) -> str:
        data, images = ((A.shape[1], *op.out_shape) for op in (A, target))
        return f"data of shape {data} and images of shape {images}, examples along the first axis"

    def describe(self, count: int, data: Shape, image: Shape, arguments: dict[str, Any]) -> str:
        shapes = {"data": (count, *data), "images": (count, *image)}
        return describe("Problem.from_pairs", **shapes, **arguments)


class FromMoments(FromPairs):
    """The moments of pairs, as m + 1 columns. The last column holds the means."""

    takes_probes = False

    def __init__(self, blank: Array, unexplained: Array, added: Array) -> None:
        super().__init__(blank)
        self.unexplained = unexplained  # each pixel's error that no inverse can change
        self.added = added  # the rounding that A adds to each measurement's variance

    def mean(self, prior: Prior, n: int, dtype: Any) -> Array:
        return (jnp.arange(n) == n - 1).astype(dtype)

    def centred(self, rows: Array) -> Array:
        return rows.at[:, -1].set(0)

    def plus_unexplained(self, errors: Array, *, total: bool = False) -> Array:
        return errors + (jnp.sum(self.unexplained) if total else self.unexplained)

    def unexplained_noise(self, white: Any) -> Array:
        return white(len(self.unexplained), root(self.unexplained))

    def plus_rounding(self, errors: Array, eta: Array, weights: Array) -> Array:
        # A change dS costs |S^(−1/2)·dS·y|², and S is at least η² + dS. Where η = 0, the
        # directions that it dominates are left out.
        shares = jnp.where(eta > 0, divide(self.added, self.added + eta**2), 0)
        return errors + (self.added * shares) @ jnp.abs(weights) ** 2

    def with_pixels(self, count: int) -> Self:
        return self._replace(unexplained=jnp.full(count, jnp.sum(self.unexplained) / count))

    def in_words(self, A: Operator, target: Any) -> str:
        return f"moments of data of shape {A.out_shape} and images of shape {target.out_shape}"

    def describe(self, count: int, data: Shape, image: Shape, arguments: dict[str, Any]) -> str:
        return describe("Problem.from_moments", data_shape=data, image_shape=image, **arguments)


@compiled(layout=lambda T, *_: layout_of(T))
def _fill_rows(
    T: Array, blank: Array, A: Operator, P: Operator | None, observed: Array | None
) -> Array:
    if P is None:
        return jnp.where(blank[:, None], 0, T)
    T = T.astype(common_dtype((T, A, P)))

    def fill() -> Array:
        data = A._matrix() if observed is None else jnp.where(observed[:, None], A._matrix(), 0)
        return jnp.where(blank[:, None], P @ data, T)

    return when(jnp.any(blank), fill, T)
