"""Pairs of data and images, stated as a problem with a forward operator and a target.

For k pairs (bⱼ, xⱼ), let A have the columns bⱼ/√k and the target T the columns xⱼ/√k. An unknown
that is √k times one of the k unit vectors, each as likely as the next, then draws one pair. Its
second moment is I, which is the default prior, and its mean has 1/√k in every entry.
"""

import math
from typing import Any, NamedTuple

from jax import Array

from jorim._core.arrays import Shape, as_array, eagerly
from jorim._core.control import compiled
from jorim._core.sharding import layout_of
from jorim._problem.missing import without_blank_pixels
from jorim._problem.origin import FromPairs
from jorim.operators import Operator
from jorim.operators._convert import convert


class Pairs(NamedTuple):
    """Pairs in the form that `Problem` holds."""

    A: Operator
    target: Operator
    origin: FromPairs


def as_pairs(data: Any, images: Any, *, complete: bool) -> Pairs:
    """Gaps in the data pass unless `complete`."""
    data = as_array(data, "data", finite=complete)
    images = as_array(images, "images", finite=False)
    require_pairs(data.shape, images.shape, least=2)
    images, blank = without_blank_pixels(images, "images")
    return Pairs(_as_operator(data), _as_operator(images), FromPairs(blank))


def require_pairs(data: Shape, images: Shape, *, least: int) -> None:
    """Refuse shapes other than those of two stacks of equally many examples, `least` or more."""
    got = f"got shapes {data} and {images}"
    one_flat_pair = len(data) == len(images) == 1 and data != images
    if not data or not images or one_flat_pair or 0 in data[1:] + images[1:]:
        raise ValueError(
            "data and images must be stacks of examples, of shapes (k, ...) with "
            f"k >= {least}, {got}"
        )
    if data[0] != images[0]:
        last = data[-1] == images[-1]
        hint = ". If they run along the last, use np.moveaxis(array, -1, 0)." if last else ""
        raise ValueError(
            f"data and images must have equally many examples along their first axis, {got}{hint}"
        )
    if data[0] < least:
        pairs = "one pair" if least == 1 else "two pairs"
        raise ValueError(f"data and images must hold at least {pairs}, {got}")


def _as_operator(examples: Array) -> Operator:
    with eagerly(examples):
        matrix = convert(_columns(examples), "data", finite=False)
    return matrix.reshape(len(examples), examples.shape[1:] or 1)


@compiled(layout=lambda examples: layout_of(examples)[1::-1])
def _columns(examples: Array) -> Array:
    return examples.reshape(len(examples), -1).T / math.sqrt(len(examples))
