"""A user's sparsity pattern as tiles: groups of rows that use the same measurements."""

from typing import Any

import numpy as np
import scipy

from jorim._core.arrays import as_count, is_traced
from jorim._core.foreign import to_numpy
from jorim._model.locations import known_to_be_observed
from jorim._model.patches import Tiles, tile_work
from jorim._problem.problem import Problem, in_words
from jorim.operators._sparse import Sparse, is_sparse

HOW_TO_MAKE_ONE = (
    "Pass a boolean or SciPy sparse matrix with a row for each pixel and a column for each "
    "measurement. For example, from their coordinates, with KDTree from scipy.spatial: "
    "pattern = KDTree(pixels).sparse_distance_matrix(KDTree(sensors), radius).tocsr(); "
    "pattern.data[:] = 1."
)


def as_pattern(pattern: Any, problem: Problem) -> Any:
    """The pattern, checked: an int, a SciPy sparse matrix or a boolean NumPy array."""
    if is_traced(pattern):
        raise TypeError("pattern cannot be traced: close over it, as a NumPy or SciPy matrix")
    if not scipy.sparse.issparse(pattern):
        if is_sparse(pattern) or hasattr(pattern, "to_scipy"):  # JAX's, or the Z of a solution
            return as_pattern(
                (Sparse(pattern) if is_sparse(pattern) else pattern).to_scipy(), problem
            )
        if np.ndim(pattern) == 0 or np.shape(pattern) == (1, 1) != problem._inverse_shape:
            return as_count(pattern, "pattern")  # MATLAB stores a number as a 1 × 1 matrix
        pattern = to_numpy(pattern, "pattern", missing=False)
    if pattern.shape != (shape := problem._inverse_shape):
        hint = ". Is it transposed?" if pattern.shape == shape[::-1] else ""
        raise ValueError(
            f"pattern must have shape {shape} to go with {in_words(problem)}, "
            f"got {pattern.shape}{hint}"
        )
    if isinstance(pattern, np.ndarray) and pattern.dtype != bool:
        if not np.all((pattern == 0) | (pattern == 1)):
            raise TypeError(
                f"pattern must be boolean, or zeros and ones, got other {pattern.dtype} values. "
                "Pass a comparison, such as abs(weights) > threshold."
            )
        return pattern != 0
    return pattern


def count_entries(pattern: Any) -> int:
    return int(pattern.nnz if scipy.sparse.issparse(pattern) else np.count_nonzero(pattern))


def as_tiles(pattern: Any, problem: Problem) -> Tiles:
    """Equal rows share a tile. Rows that start at the same measurement become neighbours."""
    matrix = scipy.sparse.csr_array(pattern, dtype=bool, copy=True)
    matrix.sum_duplicates()
    matrix.data &= known_to_be_observed(problem)[matrix.indices]
    matrix.eliminate_zeros()
    rows = np.flatnonzero(np.diff(matrix.indptr))
    starts = matrix.indptr[rows]
    # Two different rows get the same sum of random keys with a probability of 2⁻⁶⁴.
    keys = np.random.default_rng(0).integers(2**64, size=matrix.shape[1], dtype=np.uint64)
    sums = np.add.reduceat(keys[matrix.indices], starts) if len(rows) else keys[:0]
    order = np.lexsort((sums, matrix.indices[starts]))
    rows, sums = rows[order], sums[order]
    firsts = np.flatnonzero(np.append(len(rows) > 0, sums[1:] != sums[:-1]))
    counts, widths = np.diff(firsts, append=len(rows)), np.diff(matrix.indptr)[rows[firsts]]
    height = min(
        np.unique(np.append(counts, 1)),
        key=lambda h: np.sum(-(-counts // h) * tile_work(h, widths)),
    )
    tiles = cut_into_tiles(rows, firsts, height, matrix.shape[0])
    return Tiles(tiles, matrix[tiles.indices[tiles.indptr[:-1]]])


def cut_into_tiles(rows: np.ndarray, firsts: np.ndarray, height: int, q: int) -> Any:
    """Tiles of up to `height` rows, from groups of `rows` that start at the places `firsts`."""
    within = np.arange(len(rows)) - np.repeat(firsts, np.diff(firsts, append=len(rows)))
    pointers = np.append(np.flatnonzero(within % height == 0), len(rows))
    return scipy.sparse.csr_array(
        (np.ones(len(rows), bool), rows, pointers), (len(pointers) - 1, q)
    )


def with_columns(tiles: Any, columns: np.ndarray, m: int) -> Tiles:
    """Tiles that use equally many measurements: a row of `columns` for each."""
    pointers = columns.shape[1] * np.arange(len(columns) + 1)
    arrays = np.ones(columns.size, bool), np.sort(columns, axis=1).ravel(), pointers
    return Tiles(tiles, scipy.sparse.csr_array(arrays, (len(columns), m)))
