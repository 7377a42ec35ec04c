"""Global minimisation of a smooth function of η: a logarithmic grid, then local refinement."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

Score = Callable[[float], float]


class Choice(NamedTuple):
    """The result of a rule for η."""

    eta: float
    end: int = 0  # −1 or 1 if the rule is best at the lower or the upper end of its range


SEARCH_MARGIN = 100
"""This factor beyond every singular value, each filter factor is within 10⁻⁴ of 0 or 1."""

_POINTS_PER_DECADE = 16
"""A filter factor takes a decade of η to fall from 0.9 to 0.1, so this grid misses no minimum."""

_ESTIMATE_STRIDE = 4
"""An estimate only has to find the basins, and is evaluated at every fourth grid point."""

_CANDIDATES = 3
"""How many of the grid's lowest local minima are refined, since it may rank close ones wrongly."""

_PLATEAU = 1e-6
"""A minimum within this relative distance of all values up to an end counts as that end."""


def log_grid(low: float, high: float) -> np.ndarray:
    """At least five values of η from `low` to `high`, equally spaced in log η."""
    intervals = max(_POINTS_PER_DECADE * math.log10(high / low), 1)
    return np.geomspace(low, high, 1 + _ESTIMATE_STRIDE * math.ceil(intervals / _ESTIMATE_STRIDE))


def minimize(score: Score, low: float, high: float, **options: Any) -> Choice:
    """The global minimum of `score` between `low` and `high`."""
    return minimize_on_grid(score, log_grid(low, high), **options)


def minimize_on_grid(
    score: Score,
    grid: np.ndarray,
    *,
    last_resort: Callable[[float], bool] = lambda _: False,
    estimate: Score | None = None,
) -> Choice:
    """The global minimum of `score` within a grid, at whose points alone it is evaluated.

    Args:
        score: the function of η.
        grid: a result of `log_grid`, or a part of one.
        last_resort: whether a local minimum at this η should count only if all are of that kind.
        estimate: a cheaper approximation of `score`. If given, it locates the local
            minima, and `score` is evaluated only near them.
    """
    value = functools.cache(lambda index: score(grid[index]))
    rough = value if estimate is None else functools.cache(lambda index: estimate(grid[index]))
    indices = range(0, len(grid), 1 if estimate is None else _ESTIMATE_STRIDE)
    padded = np.array([math.inf, *map(rough, indices), math.inf])
    minima = np.array(indices)[(padded[1:-1] <= padded[:-2]) & (padded[1:-1] <= padded[2:])]
    preferred = [i for i in minima if not last_resort(grid[i])] or list(minima)
    starts = sorted(preferred, key=rough)[:_CANDIDATES]
    if estimate is not None:
        starts = [min((_descend(rough, i, len(grid)) for i in starts), key=value)]
    found = {_descend(value, start, len(grid)) for start in starts}
    (least, eta), index = min((_interpolate(value, grid, i), i) for i in found)
    ceiling = value(index) + _PLATEAU * abs(least)
    for end, outwards in ((-1, range(index, -1, -1)), (1, range(index, len(grid)))):
        if all(value(i) <= ceiling for i in outwards):  # nothing rises between here and that end
            return Choice(eta, end)
    return Choice(eta)


def _descend(value: Callable[[int], float], index: int, size: int) -> int:
    """A local minimum of the grid, by a pattern search from `index` that doubles its step."""
    step = 1
    while step:
        neighbours = (max(index - step, 0), min(index + step, size - 1))
        lower = next((i for i in neighbours if value(i) < value(index)), None)
        index, step = (index, step // 2) if lower is None else (lower, 2 * step)
    return index


def _interpolate(
    value: Callable[[int], float], grid: np.ndarray, index: int
) -> tuple[float, float]:
    """The minimum and its η, from the quartic in log η through five grid points around `index`."""
    first = min(max(index - 2, 0), len(grid) - 5)
    offsets = np.arange(first, first + 5) - index
    quartic = Polynomial.fit(
        offsets, [value(index + i) - value(index) for i in offsets.tolist()], 4
    )
    roots = quartic.deriv().roots()
    stationary = np.clip(roots[roots.imag == 0].real, max(offsets[0], -1), min(offsets[-1], 1))
    best = min([0.0, *stationary], key=quartic)
    return value(index) + quartic(best), grid[index] * (grid[1] / grid[0]) ** best
