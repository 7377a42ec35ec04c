"""Sets of measurements: groups that fail or are bought as one."""

import math
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorim._core.arrays import Shape, broadcasts, is_traced, on_device
from jorim._core.foreign import to_numpy
from jorim._core.pytree import Pytree
from jorim._core.typing import ArrayLike
from jorim._covariance.entrywise import take
from jorim._problem.problem import Problem

_SIZE_RATIO = 2
"""Groups that differ more than this in size are factorised apart, since the cost is cubic."""

_SMALL = 16
"""Up to this size, padding a group costs less than compiling the code for another size."""


class Groups(Pytree):
    """Row g of `members` has the indices of group g, padded with m. None: each is on its own."""

    def __init__(self, m: int, members: np.ndarray | None = None) -> None:
        self.m = m
        self.count, self.size = (m, 1) if members is None else members.shape
        self.members = None if members is None else on_device(members.astype(np.int32))
        classes = [] if members is None else _classes(np.sum(members < m, axis=1))
        parts = places = None
        if members is not None and len(classes) > 1:
            parts = tuple(Groups(m, members[rows, :size]) for rows, size in classes)
            order = np.concatenate([rows for rows, _ in classes])
            places = on_device(np.argsort(order).astype(np.int32))
        self._parts, self._places = parts, places

    @property
    def by_size(self) -> tuple["Groups", ...]:
        """The same groups, in a few sets that each need little padding."""
        return self._parts or (self,)

    @property
    def block_entries(self) -> int:
        """The size of a square block for each group, with its padding."""
        return sum(part.count * part.size**2 for part in self.by_size)

    def joined(self, values: Iterable[Array]) -> Array:
        """A value for each group in order, from those of the sets `by_size`."""
        joined = jnp.concatenate(list(values))
        return joined if self._places is None else joined[self._places]

    @property
    def indices(self) -> Array:
        """`members`, in either case."""
        return jnp.arange(self.m, dtype="int32")[:, None] if self.members is None else self.members

    def split(self, array: Array) -> Array:
        """An array of shape (m, ...) as one of shape (count, size, ...), with zeros for padding."""
        return array[:, None] if self.members is None else take(array, self.members)

    def among(self, mask: Array, group: Array) -> Array:
        """The members of one group that are in `mask`, with padding in place of the others."""
        J = self.indices[group]
        return jnp.where(take(mask, J), J, self.m)


def _classes(sizes: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """Sets of groups of about one size, and the largest size in each."""
    classes, left = [], np.arange(len(sizes))
    while len(left):
        largest = int(sizes[left].max())
        alike = (_SIZE_RATIO * sizes[left] >= largest) | (largest <= _SMALL)
        classes.append((left[alike], max(largest, 1)))
        left = left[~alike]
    return classes


def only(blocks: Array, mask: Array) -> Array:
    """Each group's square block, with zeros in the rows and columns that are not in its mask."""
    return jnp.where(mask[:, :, None] & mask[:, None, :], blocks, 0)


def indices_of(mask: Array, capacity: int) -> Array:
    """The first `capacity` indices at which a mask is true, padded with its length."""
    found, J = lax.top_k(mask.astype(jnp.float32), capacity)  # on a CPU, far quicker than `nonzero`
    return jnp.where(found > 0, J, len(mask))


def frame_shape(problem: Problem) -> Shape:
    """The shape of the data that the problem's inverses take."""
    return max(problem.A.out_shape, () if problem.P is None else problem.P.in_shape, key=len)


def as_groups(groups: ArrayLike | None, frame: Shape) -> tuple[Groups, np.ndarray]:
    """The groups, and a label for each: its own, or its row. Labels are in ascending order."""
    m = math.prod(frame)
    if groups is None:
        return Groups(m), np.arange(m)
    if is_traced(groups):
        raise TypeError(
            "groups must not be traced, since they fix the arrays' sizes: close over them"
        )
    given = to_numpy(groups, "groups")
    fits = given.shape in ((m,), (m, 1), (1, m))
    if given.dtype != bool and (fits or (given.ndim and broadcasts(given.shape, frame))):
        labels, group = np.unique(
            _as_labels(given if fits else np.broadcast_to(given, frame)), return_inverse=True
        )
        member = np.argsort(group, kind="stable")
        group = group[member]
    elif given.shape[1:] in (frame, (m,)) and given.size and np.isin(given, (0, 1)).all():
        labels, (group, member) = np.arange(len(given)), np.nonzero(given.reshape(-1, m))
    else:
        raise ValueError(
            f"groups must be integer labels of shape {frame}, or a boolean array of shape "
            f"(number of groups, {', '.join(map(str, frame))}), "
            f"got {given.dtype} of shape {given.shape}"
        )
    place = np.arange(len(group)) - np.searchsorted(group, group)  # within its group
    members = np.full((len(labels), place.max(initial=0) + 1), m)
    members[group, place] = member
    return Groups(m, members), labels


def _as_labels(given: np.ndarray) -> np.ndarray:
    largest = np.iinfo(np.int32).max
    if given.dtype.kind == "c" or not np.all(
        (given >= 0) & (given <= largest) & (given == given.round())
    ):
        raise ValueError(
            f"the labels in groups must be whole numbers from 0 to {largest}. To leave a "
            "measurement out of every group, pass a boolean array with a row for each group."
        )
    return given.ravel().astype(np.int32)
