"""Planning how the submatrices for some tiles are computed: see `submatrices` for the terms.

All of this runs in NumPy and SciPy, and reads no value that may be traced. Work is in the units
of `Costs`.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jorim._core.memory import memory_limit
from jorim._model.products import Model
from jorim._model.submatrices import (
    MEASUREMENTS,
    PIXELS,
    Batch,
    S_and_F,
    local_parts,
    product_width,
)
from jorim._problem.problem import Problem
from jorim.operators._low_rank_terms import low_rank_terms
from jorim.operators._submatrix import READ, NoEntries, Planner

Sizes = dict[str, Any]

_COMPILATION = 8e10
"""Compiling the loop for one more batch takes as long as this much work."""

_STEP = 2e6
"""The work that one pass through a loop takes, however small its arrays are."""

_WORKSPACE = 2**30
"""Patches grow only up to this many bytes. Larger ones would save little."""

_SAMPLE = 8
"""The cost of a size of patch is estimated from this many patches."""

_COPIES = 3
"""XLA holds an intermediate array about this many times."""


class Tiles(NamedTuple):
    """Two boolean CSR arrays with a row for each tile. Neighbouring tiles should be consecutive."""

    rows: Any  # tiles × q: the pixels I. If no tile has any, F is not computed
    columns: Any  # tiles × m: the measurements J


class Estimate(NamedTuple):
    """What a way of computing the submatrices costs."""

    work: float
    bytes: float
    from_entries: bool
    size: int  # how many tiles a patch has


def tile_work(height: Any, width: Any) -> Any:
    """Of cutting out the submatrices of one tile, and solving with them."""
    return _STEP + (height + width) * 1.0 * width * (READ + width)


def estimates(problem: Problem, tiles: Tiles, max_bytes: float) -> list[Estimate]:
    """What `plan` would choose for each class of tiles, found from a small sample of them."""
    return _on_host(problem, tiles, lambda routes: [e for _, e in routes.choose(max_bytes)])


def plan(
    problem: Problem, tiles: Tiles, max_bytes: float, check: Callable[[float], None]
) -> list[Batch]:
    """The batches for `map_tiles`. `check` gets the bytes that a patch needs, and may refuse."""

    def batches(routes: _Routes) -> list[Batch]:
        chosen = routes.choose(max_bytes)
        check(max((estimate.bytes for _, estimate in chosen), default=0))
        return [batch for choice in chosen for batch in routes.batches(*choice, check)]

    return _on_host(problem, tiles, batches)


def _on_host(problem: Problem, tiles: Tiles, function: Callable[["_Routes"], Any]) -> Any:
    """Within `eval_shape`, the arithmetic that builds S and F is neither compiled nor run."""
    # A compiled function gets separate objects for an operator that two arguments share.
    problem, results = jax.tree.map(lambda leaf: leaf, problem), []
    jax.eval_shape(lambda: results.append(function(_Routes(Model(problem), tiles))))
    return results[0]


class _Routes:
    def __init__(self, model: Model, tiles: Tiles) -> None:
        self.model, self.tiles = model, tiles
        operators = list(S_and_F(model))[: 1 + bool(tiles.rows.nnz)]
        try:
            self.parts: list[Any] | None = local_parts(operators)
            self.ranks = [sum(X.shape[1] for X, _ in low_rank_terms(op)) for op in operators]
        except NoEntries:
            self.parts = None

    def choose(self, max_bytes: float) -> list[tuple[np.ndarray, Estimate]]:
        """Classes of tiles of about one size, each with its cheapest patches that fit."""
        sizes = _sizes(self.tiles._asdict())
        classes = _groups(sizes, lambda s: tile_work(s["rows"], s["columns"]))
        free_bytes = min(memory_limit(max_bytes), _WORKSPACE)
        return [(members, self._cheapest(members, free_bytes)) for members in classes]

    def _cheapest(self, members: np.ndarray, free_bytes: float) -> Estimate:
        found: list[Estimate] = []
        for from_entries in (False, True) if self.parts else (False,):
            least = math.inf
            for halvings in range(len(members).bit_length(), -1, -1):
                try:
                    new = self._estimate(members, -(-len(members) >> halvings), from_entries)
                except NoEntries:
                    break
                found.append(new)
                least = min(least, new.work)
                if new.bytes > free_bytes or new.work > 2 * least:
                    break
        smallest = min(estimate.bytes for estimate in found)
        return min(estimate for estimate in found if estimate.bytes <= max(free_bytes, smallest))

    def _estimate(self, members: np.ndarray, size: int, from_entries: bool) -> Estimate:
        patches = self._patches(members, size)
        # Multiples of the golden ratio are spread evenly, and fall into step with no grid.
        sample = np.unique(np.int64(np.arange(1, _SAMPLE + 1) * 0.618034 % 1 * len(patches)))
        planner = self._planner(patches[sample], from_entries)
        sizes = _sizes(planner.sets)
        work = len(patches) * np.mean(_work(planner, sizes))
        return Estimate(work, self._bytes(planner, sizes, from_entries), from_entries, size)

    def _patches(self, members: np.ndarray, size: int) -> np.ndarray:
        padded = np.pad(members, (0, -len(members) % size), constant_values=self._count)
        return padded.reshape(-1, size).astype(np.int32)

    @property
    def _count(self) -> int:
        return self.tiles.columns.shape[0]

    def _planner(self, patches: np.ndarray, from_entries: bool) -> Planner:
        used = patches < self._count
        arrays = np.ones(used.sum(), bool), patches[used], np.append(0, np.cumsum(used.sum(1)))
        members = scipy.sparse.csr_array(arrays, (len(patches), self._count))
        rows, columns = (members @ part for part in self.tiles)
        planner = Planner({PIXELS: rows, MEASUREMENTS: columns})
        if not from_entries:
            planner.steps.add(("products", self.model.costs.F, MEASUREMENTS))
            planner.steps |= {("kept", READ, name, MEASUREMENTS) for name in planner.sets}
            return planner
        for name, part, rank in zip(
            (MEASUREMENTS, PIXELS), self.parts or (), self.ranks, strict=False
        ):
            planner.steps |= {
                ("low rank", rank, name, MEASUREMENTS),
                ("factors", READ * rank, name),
            }
            if part is not None:
                part.plan(planner, name, MEASUREMENTS)
        return planner

    def _bytes(self, planner: Planner, sizes: Sizes, from_entries: bool) -> float:
        model, largest = self.model, {name: float(size.max()) for name, size in sizes.items()}
        pairs = {pair for step in planner.steps for pair in itertools.combinations(step[2:], 2)}
        numbers = sum(largest[first] * largest[second] for first, second in pairs)
        if from_entries:
            numbers += (largest[PIXELS] + largest[MEASUREMENTS]) * max(self.ranks)
        else:
            width = min(product_width(model), largest[MEASUREMENTS])
            numbers += (model.m + model.n + model.q) * width
        return _COPIES * numbers * model.dtype.itemsize

    def batches(
        self, members: np.ndarray, estimate: Estimate, check: Callable[[float], None]
    ) -> list[Batch]:
        patches = self._patches(members, estimate.size)
        planner = self._planner(patches, estimate.from_entries)
        sizes = _sizes(planner.sets)
        check(self._bytes(planner, sizes, estimate.from_entries))
        found = []
        for group in _groups(sizes, lambda sizes: _work(planner, sizes)):
            sets = {name: padded(indices, group) for name, indices in planner.sets.items()}
            rows, columns = (padded(part, patches[group]) for part in self.tiles)
            found.append(Batch(patches[group], rows, columns, sets, estimate.from_entries))
        return found


def padded(sets: Any, chosen: np.ndarray) -> np.ndarray:
    """The indices in the `chosen` rows of a CSR array, ascending and padded with its width.

    A row one past the last is empty. There is at least one column, unless all rows are empty.
    """
    sets.sort_indices()
    starts, lengths = sets.indptr[chosen], np.pad(np.diff(sets.indptr), (0, 1))[chosen]
    places = np.arange(lengths.max(initial=min(sets.nnz, 1)), dtype=starts.dtype)
    indices = (
        np.pad(sets.indices, (0, 1)).astype(np.int32).take(starts[..., None] + places, mode="clip")
    )
    indices[places >= lengths[..., None]] = sets.shape[1]
    return indices


def stacked(xp: Any, parts: list[Any], fill: int) -> Any:
    """The parts joined along their first axis, and padded along the others."""
    shape = np.max([part.shape for part in parts], axis=0)

    def pad(part: Any) -> Any:
        missing = [(0, 0), *((0, size) for size in (shape - part.shape)[1:])]
        return xp.pad(part, missing, constant_values=fill) if np.any(missing) else part

    return xp.concatenate(list(map(pad, parts)))


def _sizes(sets: dict[str, Any]) -> Sizes:
    return {name: np.diff(indices.indptr).astype(float) for name, indices in sets.items()}


def _work(planner: Planner, sizes: Sizes) -> Any:
    steps = sorted(planner.steps, key=str)  # the sum then does not depend on Python's hashes
    return sum(_STEP + cost * math.prod(sizes[x] for x in names) for _, cost, *names in steps)


def _groups(sizes: Sizes, work: Callable[[Sizes], Any]) -> list[np.ndarray]:
    """The items in groups, each padded to its largest sizes. A group must save its compilation."""

    def split(members: np.ndarray) -> list[np.ndarray]:
        counts = np.arange(1, len(members) + 1)
        first, last = (
            counts * work({name: np.maximum.accumulate(x[order]) for name, x in sizes.items()})
            for order in (members, members[::-1])
        )
        totals = first[:-1] + last[-2::-1]
        if not len(totals) or first[-1] - totals.min() < _COMPILATION:
            return [np.sort(members)]
        cut = np.argmin(totals) + 1
        return split(members[:cut]) + split(members[cut:])

    order = np.argsort(work(sizes), kind="stable")
    return split(order) if len(order) else []
