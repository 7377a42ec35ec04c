"""Where on the image's grid each measurement lies: at the centroid of its row of |A|²."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jorim._core.arrays import Shape, is_traced
from jorim._core.control import compiled
from jorim._model.submatrices import local_parts
from jorim._problem.problem import Problem
from jorim.operators import Operator
from jorim.operators._structure import blur_shapes, has_convolution, stored_matrix
from jorim.operators._submatrix import NoEntries, Planner

_LOCAL = 0.9
"""The length of the mean of exp(2πi·x/N), for a row of |A|² that is spread over N/14 pixels."""

_LEAST_REGIONS = 6
"""A row is local only if this many like it fit into the image."""

_WIDEST_ROW = 512
"""Longer rows are those of a large scan, whose pattern would be costly even to look at."""

_FILL = 10
"""A row's box has at most this many pixels for each entry. A ray of CT has far more."""


def known_to_be_observed(problem: Problem) -> np.ndarray:
    """A mask of the measurements that may be observed. With a traced mask, all may be."""
    if problem.observed is None or is_traced(problem.observed):
        return np.ones(problem.shape[0], bool)
    return np.asarray(problem.observed)


def now(function: Any, *arguments: Any) -> Any:
    """A compiled function's value for concrete arguments, even within `jit`."""
    with jax.core.eval_context():
        return jax.device_get(function(*arguments))


def grid_of(problem: Problem) -> Shape:
    """The shape of the unknown. A matrix has flat images, so another argument may have to say."""
    shapes = [problem.A.in_shape]
    shapes += [op.in_shape for op in (problem.prior.cov, problem.target) if op is not None]
    if problem.P is not None and problem.target is None:
        shapes.append(problem.P.out_shape)
    return max(shapes, key=len)


def layout(problem: Problem) -> tuple[Shape, np.ndarray, np.ndarray]:
    """The grid, and the `centroids` of the measurements and of the pixels to be estimated."""
    grid = grid_of(problem)
    # A vector may be a flattened image or the nodes of a mesh, unless a convolution acts along it.
    if len(grid) == 1 and not has_convolution((problem.A, problem.prior.cov)):
        raise NoEntries
    if problem.target is None:
        return grid, centroids(problem.A, grid), np.indices(grid).reshape(len(grid), -1).T
    return grid, centroids(problem.A, grid), centroids(problem.target, grid)


def local_grid(problem: Problem) -> Shape | None:
    """The grid on which A's rows see small regions, if there is one. It compiles nothing.

    For flat images every shape with two axes is tried, and a cube. The one that counts puts a few
    rows of A into the smallest boxes.
    """
    A, grid, (m, n) = problem.A, grid_of(problem), problem.shape
    if (blur := blur_shapes(A)) is not None:
        return blur[0] if _LEAST_REGIONS * math.prod(blur[1]) <= n else None
    planner = Planner({"sample": scipy.sparse.eye_array(m, dtype=bool, format="csr")[_spread(m)]})
    rows: list[np.ndarray] = []

    def read_rows() -> None:
        (entries,) = local_parts([A])
        if entries is None or entries.width > min(_WIDEST_ROW, n / _LEAST_REGIONS):
            raise NoEntries
        entries.reach(planner, "sample", False)
        found = planner.sets[entries.reached("sample", False)]
        rows.extend(row for row in np.split(found.indices, found.indptr[1:-1]) if len(row))

    def box(shape: Shape) -> float:
        return np.median([np.prod(1 + np.ptp(np.unravel_index(r, shape), axis=1)) for r in rows])

    try:
        jax.eval_shape(read_rows)
    except NoEntries:
        return None
    if not rows:
        return None
    shapes = [grid]
    if len(grid) == 1:
        if stored_matrix(problem.prior.cov) is not None:  # the unknowns may be any points
            return None
        divisors = [k for k in range(2, math.isqrt(n) + 1) if n % k == 0]
        shapes += [shape for k in divisors for shape in ((k, n // k), (n // k, k))]
        shapes += [(k, k, k) for k in divisors if k**3 == n]
    best = min(shapes, key=box)
    is_compact = box(best) <= min(_FILL * np.median(list(map(len, rows))), n / _LEAST_REGIONS)
    return best if is_compact else None


def _spread(count: int) -> np.ndarray:
    """A sample of indices. Multiples of the golden ratio fall into step with no grid."""
    return (np.arange(1, 16) * 0.618034 % 1 * count).astype(int)


def locations(A: Operator, grid: Shape) -> np.ndarray:
    """The coordinates of every measurement. Raises `NoEntries` if they cannot be found."""
    if blur_shapes(A) is not None:
        return np.indices(grid, float).reshape(len(grid), -1).T
    if is_traced(A):
        raise NoEntries
    return np.nan_to_num(centroids(A, grid))


def box_sides(grid: Shape, cells: float) -> np.ndarray:
    """Of a box with up to this many cells, as near to a cube as powers of two allow."""
    sides = np.ones(len(grid), int)
    while 2 * sides.prod() <= cells and np.any(sides < grid):
        sides[np.argmin(np.where(sides < grid, sides, np.inf))] *= 2
    return sides


def centroids(op: Operator, grid: Shape) -> np.ndarray:
    """Of the rows of |op|², with NaN for an empty row. Raises `NoEntries` unless they are local."""
    means = now(_circular_means, op, grid)
    used = np.isfinite(means[:, 0])
    # A short axis, such as one for colours, may be mixed freely.
    spread = np.abs(means[used][:, np.array(grid) == max(grid)])
    if not spread.size or np.median(spread) < _LOCAL:
        raise NoEntries
    return np.angle(means).astype(float) / (2 * np.pi) % 1 * np.array(grid) - 0.5


@compiled("grid")
def _circular_means(op: Operator, grid: Shape) -> Array:
    """For each row and axis, the mean of exp(2πi·(x + ½)/N), which suits periodic edges too."""
    (entries,) = local_parts([op])
    if entries is None:
        raise NoEntries
    angles = [
        2 * jnp.pi * (x + 0.5) / size for x, size in zip(jnp.indices(grid), grid, strict=True)
    ]
    waves = [jnp.ones(grid), *map(jnp.cos, angles), *map(jnp.sin, angles)]
    sums = jnp.real(entries.squared() @ jnp.stack([wave.ravel() for wave in waves], axis=1))
    cosines, sines = jnp.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
    return lax.complex(cosines, sines)
