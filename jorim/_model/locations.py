"""Where on the image's grid each measurement lies: at the centroid of its row of |A|²."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorim._core.arrays import Shape, is_traced
from jorim._core.control import compiled
from jorim._model.submatrices import local_parts
from jorim._problem.problem import Problem
from jorim.operators import Operator
from jorim.operators._structure import has_convolution
from jorim.operators._submatrix import NoEntries

_LOCAL = 0.9
"""The length of the mean of exp(2πi·x/N), for a row of |A|² that is spread over N/14 pixels."""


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
