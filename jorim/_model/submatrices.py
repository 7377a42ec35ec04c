"""A problem as submatrices of S and F, which `products` defines.

A *tile* is a set I of pixels with a set J of measurements. It needs S[J, J] and F[I, J]. A *patch*
is a run of neighbouring tiles, whose submatrices are cut out of one pair of larger ones. These come
by one of two routes:

- **from entries,** if the operators have them. The work for a patch then does not depend on the
  size of the image. Terms of low rank are multiplied out once, for all patches.
- **from products** of S and F with the unit vectors of the patch's measurements.

`patches` chooses the patches and the route.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorim._core import progress_bar
from jorim._core.batches import even_batches
from jorim._core.control import cond
from jorim._core.pytree import Pytree
from jorim._linalg.columns import adjoint, block_width
from jorim._model.products import Model
from jorim._model.reduction import observed_rows
from jorim.operators import LowRank, Operator
from jorim.operators._low_rank_terms import low_rank_terms, without_low_rank
from jorim.operators._submatrix import Entries, Sets, entries_of

PIXELS, MEASUREMENTS = "pixels", "measurements"
"""The names of a patch's two index sets."""

_REPORTS = 100
"""A progress bar is updated at most this often for a batch, since each update stops the program."""


class Batch(Pytree):
    """Patches that are padded to one size, and so share a compiled loop.

    Every array has the patches along its first axis. Indices ascend along the last, and are padded
    with the size of what they index.
    """

    def __init__(self, tiles: Any, rows: Any, columns: Any, sets: Sets, from_entries: bool) -> None:
        self.tiles = tiles  # patches × tiles: the number of each tile
        self.rows, self.columns = rows, columns  # patches × tiles × indices: I and J
        self.sets, self.from_entries = sets, from_entries


def S_and_F(model: Model) -> tuple[Operator, Operator]:
    """The two as sums and products of the problem's operators."""
    problem = model.problem
    if problem._origin.has_examples:  # G = I, and A and T have as few columns as there are pairs
        assert problem.target is not None
        A = observed_rows(problem, problem.A._matrix())
        return LowRank(A, A) + model.N, LowRank(problem.target._matrix(), A)
    S, F = model.S, model.targeted(model.G @ model.A.H)
    return S, F if model.P is None else F - model.P @ S


def local_parts(operators: list[Operator]) -> list[Entries | None]:
    """Their entries without the low-rank terms. Raises `NoEntries` if they have none."""
    rests = list(map(without_low_rank, operators))
    sources = iter(entries_of(*filter(None, rests)))
    return [None if rest is None else next(sources) for rest in rests]


def map_tiles(
    function: Callable[..., Any], model: Model, batches: list[Batch], label: str | None = None
) -> list[Any]:
    """`function(S[J, J], F[I, J], I, J, number of the tile)`, stacked for the tiles of each batch.

    Padding has zeros in S and F. The tiles that only fill up a patch have nothing but padding. With
    a `label`, it shows a progress bar.
    """
    read = None
    if any(batch.from_entries for batch in batches):
        read = _reader(model, with_F=batches[0].rows.size > 0)
    steps = [len(batch.tiles) * _blocks(model, batch)[0] for batch in batches]
    results = []
    for index, batch in enumerate(batches):
        report = functools.partial(_report, label, sum(steps), sum(steps[:index]), steps[index])
        results.append(_map_batch(function, model, batch, read, report))
    if label is not None and results:
        progress_bar.close(label, [leaf.ravel()[:1] for leaf in jax.tree.leaves(results)])
    return results


def _map_batch(function: Any, model: Model, batch: Batch, read: Any, report: Any) -> Any:
    count, size = batch.tiles.shape

    @jax.checkpoint
    def of_patch(arguments: tuple[Array, Batch]) -> Any:
        index, patch = arguments
        if batch.from_entries:
            S, F = read(patch.sets)
            report(index)
        else:
            S, F = _by_products(model, patch.sets, _blocks(model, batch), index, report)

        @jax.checkpoint
        def of_tile(tile: tuple[Array, Array, Array]) -> Any:
            (rows, columns, _), S_JJ, F_IJ = tile, S, F
            if size > 1:
                i = jnp.searchsorted(patch.sets[PIXELS], rows, method="scan_unrolled")
                j = jnp.searchsorted(patch.sets[MEASUREMENTS], columns, method="scan_unrolled")
                S_JJ = S.at[j[:, None], j[None]].get(mode="clip")
                F_IJ = F.at[i[:, None], j[None]].get(mode="clip") if len(F) else F[:, : len(j)]
            used = (columns < model.m)[None]
            S_JJ = jnp.where(used & used.T, S_JJ, 0)
            return function(S_JJ, jnp.where(used & (rows < model.q)[:, None], F_IJ, 0), *tile)

        return lax.map(of_tile, (patch.rows, patch.columns, patch.tiles))

    results = lax.map(of_patch, (jnp.arange(count), batch))
    return jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:]), results)


def _reader(model: Model, with_F: bool) -> Callable[[Sets], list[Array]]:
    """The function from a patch's index sets to its submatrices of S and F."""
    operators = list(S_and_F(model))[: 1 + with_F]
    parts = list(zip(local_parts(operators), map(low_rank_terms, operators), strict=True))

    def read(sets: Sets) -> list[Array]:
        J, found = sets[MEASUREMENTS], []
        for name, (local, terms) in zip((MEASUREMENTS, PIXELS), [*parts, (None, [])], strict=False):
            block = jnp.zeros((len(sets[name]), len(J)), model.dtype)
            if local is not None:
                block += local.read(sets, name, MEASUREMENTS)
            for X, Y in terms:
                block += X.at[sets[name]].get(mode="clip") @ adjoint(Y.at[J].get(mode="clip"))
            found.append(block.astype(model.dtype))
        return found

    return read


def product_width(model: Model) -> int:
    """How many unit vectors are multiplied at a time."""
    return block_width(max(model.m, model.n, model.q))


def _blocks(model: Model, batch: Batch) -> tuple[int, int]:
    """The number and the width of the blocks in which a patch's columns are computed."""
    size = batch.sets[MEASUREMENTS].shape[-1]
    return even_batches(size, size if batch.from_entries else product_width(model))


def _by_products(
    model: Model, sets: Sets, blocks: tuple[int, int], patch: Array, report: Any
) -> list[Array]:
    rows, J = (sets[MEASUREMENTS], sets[PIXELS]), sets[MEASUREMENTS]

    @jax.checkpoint
    def of_block(index: Array) -> list[Array]:
        chosen = J.at[index * blocks[1] + jnp.arange(blocks[1])].get(mode="clip")
        unit_vectors = (jnp.arange(model.m)[:, None] == chosen[None]).astype(model.dtype)
        products = model.S_and_F(unit_vectors)
        report(patch * blocks[0] + index)
        return [M.at[i].get(mode="clip").T for M, i in zip(products, rows, strict=True)]

    columns = lax.map(of_block, jnp.arange(blocks[0]))
    return [M.reshape(blocks[0] * blocks[1], M.shape[2])[: len(J)].T for M in columns]


def _report(label: str | None, total: int, before: int, steps: int, index: Array) -> None:
    if label is not None:
        due = (steps - 1 - index) % -(-steps // _REPORTS) == 0
        cond(due, lambda: progress_bar.advance(label, total, before + index + 1), lambda: None)
