"""The weight of each ray in filtered back-projection, such that every line counts once.

A view counts for its share Δt of the angles, by the trapezoidal rule. The ray at angle t and at γ
from the central one runs along the same line as its conjugate, at t + 180° − 2γ and −γ. With a
taper c that falls smoothly to zero at the ends of the detector and of the arc, its weight is

    Δt · c(ray) / (c(ray) + c(conjugate)).

That is Δt/2 for a whole turn, and Δt for a line that is measured once. In between it is smooth
along the detector, as the ramp filter needs. So it does the work of Parker's weights for a short
fan scan, and serves as well when the axis is near an edge of the detector. Around a run of dropped
views c dips, so that their lines are taken from the conjugate rays if there are any.

On a shorter arc, a fan beam misses some lines that a parallel beam would measure, and has others in
their place, some of them twice. That would darken and tilt the image. So the rays beside the
missing lines make up for them, until each side of the axis has the weight of a parallel beam.

Angles are in degrees. `xp` is NumPy, or `jax.numpy` for a traced geometry.
"""

from typing import Any, NamedTuple

import numpy as np

from jorim.operators._joseph import Geometry

_MOST_WEDGES, _WEDGE_RATIO = 4, 2.63
"""Up to four gaps between views count as missing wedges, if each is this many times as wide as all
the rest. One dropped view doubles a gap, and is made up for by its neighbours. Round angles often
have a ratio of 2.5, and jitter must not tip the decision."""

_LEAST_WEDGE = 22
"""A narrower gap within the arc is a run of dropped views, which its neighbours make up for too."""

_LEAST_ARC = 5
"""If the arcs between the wedges are shorter than this on average, each is one angle that was
repeated with jitter. Even tomosynthesis covers twice as much."""

_REPEAT = 0.23
"""Views within this fraction of a step repeat each other. No usual ratio of two steps equals it."""

_ARC_TAPER, _DETECTOR_TAPER = 30, 1 / 4
"""The length of the taper: several views of a sparse scan, and a share of the detector."""

_LEAST_NEARNESS = 0.01
"""Where no line is missing, this spreads the error of the trapezoidal rule over all the views."""


class _Coverage(NamedTuple):
    """Which angles of a whole turn a scan has."""

    step: Any  # the usual gap between views
    widest: Any  # a wider gap is a missing wedge
    centres: Any  # of the few widest gaps
    radii: Any  # half of the angle that each of those leaves out
    floors: Any  # c within each: 0 in a wedge, and small in a run of dropped views


def ray_weights(xp: Any, geometry: Geometry, detectors: int) -> tuple[Any, Any]:
    """The weights, views × detectors, in radians; and the gap around each view, in degrees."""
    angles = geometry.angles
    coverage = _coverage(xp, angles)
    from_middle = xp.arange(detectors, dtype=angles.dtype)[None] - (detectors - 1) / 2
    own, conjugate = (
        _taper(xp, (detectors / 2 - abs(place)) / (_DETECTOR_TAPER * detectors))
        for place in (from_middle, 2 * geometry.offset - from_middle)
    )
    gamma = xp.rad2deg(xp.arctan(geometry.fan_slopes(xp, detectors)))[None]
    c = own * _arc_taper(xp, angles[:, None], coverage)
    total = c + conjugate * _arc_taper(xp, angles[:, None] + 180 - 2 * gamma, coverage)
    shares = _shares(xp, angles, 360, coverage)
    weights = shares[:, None] * c / total
    if geometry.source is not None:
        weights *= _compensation(xp, angles, gamma, shares, coverage)
    else:
        # On a centred detector whole views are conjugate, and fill each other's gaps on half a
        # turn. `part` is the same for a ray and its conjugate, so each line still counts once.
        centred = _taper(xp, 1 - 2 * abs(geometry.offset) / (_DETECTOR_TAPER * detectors))
        part = centred * 4 * own * conjugate / (own + conjugate) ** 2
        weights += part * (_shares(xp, angles, 180, coverage)[:, None] - weights)
    return xp.deg2rad(weights), xp.maximum(shares, coverage.step)


def _compensation(xp: Any, angles: Any, gamma: Any, shares: Any, coverage: _Coverage) -> Any:
    """The factor that gives the rays of a fan beam at ±γ the weight that parallel rays would have.

    Where those leave out a wedge of g degrees, the fan leaves out g + 2γ on one side of the axis,
    and g − 2γ, if that is positive, on the other.
    """
    c = _arc_taper(xp, angles[:, None], coverage)
    parts = [
        c / (c + _arc_taper(xp, angles[:, None] + 180 - 2 * g, coverage)) for g in (gamma, -gamma)
    ]
    # Beside a missing line, the arc is about to end and a ray has no conjugate.
    nearness = [_LEAST_NEARNESS + (1 - c) * part for part in parts]
    found, weighted = (
        xp.sum(shares[:, None] * (first * parts[0] + second * parts[1]), axis=0, keepdims=True)
        for first, second in ((1, 1), nearness)
    )
    covered = _shares(xp, angles, 180, coverage).sum()
    added = xp.maximum(2 * covered - found, 0) * nearness[0] / weighted
    # Shifting c by γ moves the weight of γ degrees from one end of the arc to the other. On a
    # quarter turn or less, the missing wedge causes nearly all the error, and nothing is moved.
    shift = xp.clip(gamma, (covered - 180) / 2, (180 - covered) / 2) * _taper(xp, covered / 45 - 2)
    return 1 + added + _arc_taper(xp, angles[:, None] - shift, coverage) - c


def _taper(xp: Any, x: Any) -> Any:
    """Rises smoothly from 0 at x ≤ 0 to 1 at x ≥ 1."""
    return xp.sin(np.pi / 2 * xp.clip(x, 0, 1)) ** 2


def _arc_taper(xp: Any, angles: Any, coverage: _Coverage) -> Any:
    """The factor of c that depends on the view, for a 2-D array of angles."""
    centres, radii, floors = (x[:, None, None] for x in coverage[2:])
    distances = abs((angles[None] - centres + 180) % 360 - 180) - radii
    return xp.prod(floors + (1 - floors) * _taper(xp, distances / _ARC_TAPER), axis=0)


def _around(xp: Any, angles: Any, period: int) -> tuple[Any, Any, Any]:
    """The order of the views on a circle, their angles in that order, and the gap after each."""
    order = xp.argsort(angles % period)
    ordered = (angles % period)[order]
    return order, ordered, xp.diff(ordered, append=ordered[:1] + period)


def _coverage(xp: Any, angles: Any) -> _Coverage:
    _, starts, gaps = _around(xp, angles, 360)
    by_width = xp.argsort(-gaps)
    starts, gaps = (xp.pad(x[by_width], (0, _MOST_WEDGES)) for x in (starts, gaps))
    wide, following = gaps[:_MOST_WEDGES], gaps[1 : _MOST_WEDGES + 1]
    jumps = (wide > _WEDGE_RATIO * following) & (wide > _LEAST_WEDGE)
    jumps &= 360 - xp.cumsum(wide) > _LEAST_ARC * xp.arange(1, _MOST_WEDGES + 1, dtype=wide.dtype)
    widest = xp.min(xp.where(jumps, following, gaps[0]))
    # The median gap by length, which the many small gaps between repeated views do not move.
    covered = xp.cumsum(xp.where(gaps > widest, 0, gaps))
    step = gaps[xp.argmax(covered >= covered[-1] / 2)]
    widest = xp.maximum(widest + step / 2, _WEDGE_RATIO * step)
    usual = xp.maximum(step, following[-1])
    floors = xp.where(wide > widest, 0, (usual / xp.maximum(wide, usual)) ** 2)
    return _Coverage(step, widest, starts[:_MOST_WEDGES] + wide / 2, (wide - step) / 2, floors)


def _shares(xp: Any, angles: Any, period: int, coverage: _Coverage) -> Any:
    """The trapezoidal rule's weights on a circle, where a missing wedge counts as one step."""
    order, ordered, gaps = _around(xp, angles, period)
    gaps = xp.where(gaps > coverage.widest, coverage.step, gaps)
    shares = (xp.roll(gaps, 1) + gaps) / 2
    # Each view splits its share evenly with those that repeat it, so that their noise is averaged.
    turns, reach = xp.hstack([ordered - period, ordered, ordered + period]), _REPEAT * coverage.step
    first, end = (xp.searchsorted(turns, ordered + side) for side in (-reach, reach))
    totals = xp.pad(xp.cumsum(xp.tile(shares / (end - first).astype(shares.dtype), 3)), (1, 0))
    return (totals[end] - totals[first])[xp.argsort(order)]
