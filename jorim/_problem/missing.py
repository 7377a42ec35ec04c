"""Missing values: at measurements that are not observed, and at pixels that no example has.

A dead channel's row of A, its column of P and its noise are often NaN. They are replaced by zeros
when a problem is stated, so that no product and no derivative meets them. The problem remembers
where these gaps were, since a later mask may make such a measurement observed again.

A pixel that is NaN in every example, as land is in maps of the sea, is called blank.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import (
    NOT_FINITE,
    Shape,
    as_per_measurement,
    broadcasts,
    eagerly,
    is_traced,
    on_device,
    violates,
)
from jorim._core.control import compiled, nan_unless
from jorim._core.foreign import to_numpy
from jorim._core.sharding import layout_of
from jorim.operators import Operator
from jorim.operators._entries import (
    COLUMNS,
    ROWS,
    covariance_without_gaps,
    has_gaps,
    may_have_gaps,
    without_gaps,
)


class Measured(NamedTuple):
    """The arguments of a problem that have entries for each measurement."""

    A: Operator
    eta: Array
    P: Operator | None
    noise_cov: Operator | None


Gaps = dict[str, Array]
"""For each of those arguments, a mask of the measurements at which it was missing."""


def without_missing(
    given: Measured, observed: Any, known: Gaps, name_of_A: str
) -> tuple[Measured, Array | None, Gaps | None]:
    """`given` with zeros for what is missing, `observed` as a flat mask, and the gaps.

    `known` has the gaps of those arguments that have been through this before. A fault in traced
    values cannot be raised, so it must leave a NaN, which a solver reports in its status. If the
    mask is known, a traced A or P simply keeps its own. Otherwise `eta` is made NaN, which makes it
    traced too, so that the solver's program must allow for η = 0.
    """
    m = given.A.shape[0]
    if any(len(gap) != m for gap in known.values()):  # what is left is a scalar eta, or None
        known = {}
    if observed is None:
        gaps, conditions = None, _require_unobserved(known, np.True_, name_of_A)
    else:
        observed, conditions = as_mask(observed, "observed", given.A.out_shape)
        observed = on_device(observed)
        keep_faults = [
            name
            for name in ("A", "P")
            if name not in known and is_traced(getattr(given, name)) and not is_traced(observed)
        ]
        given, gaps = _fill_gaps(given, observed, known, keep_faults)
        others = {name: gap for name, gap in gaps.items() if name not in keep_faults}
        conditions += _require_unobserved(others, observed, name_of_A)
    return given._replace(eta=nan_unless_all(conditions, given.eta)), observed, gaps


def without_blank_pixels(examples: Array, name: str) -> tuple[Array, Array]:
    """A stack of examples with zeros at its blank pixels, and a flat mask of those.

    Any other value that is not finite is refused, or left in place if it is traced.
    """
    if not is_traced(examples) and not violates(examples, lambda xp, x: xp.isfinite(x)):
        return examples, on_device(np.zeros(math.prod(examples.shape[1:]), bool))
    with eagerly(examples):
        blank = _blank_pixels(examples)
        examples = _zeroed(examples, blank)
    if violates(examples, lambda xp, x: xp.isfinite(x)):
        raise ValueError(
            f"{name} {NOT_FINITE}. A pixel may be missing only if it is so in every example, and "
            "some pixel must be left."
        )
    return examples, blank


@compiled()
def _blank_pixels(examples: Array) -> Array:
    blank = jnp.all(jnp.isnan(examples), axis=0).ravel()
    return blank & ~jnp.all(blank)  # nothing but NaN is a fault, which must show


@compiled(layout=lambda examples, blank: layout_of(examples))
def _zeroed(examples: Array, blank: Array) -> Array:
    return jnp.where(blank.reshape(1, *examples.shape[1:]), 0, examples)


class _ShortMaskError(TypeError, ValueError):
    """One or two zeros or ones: either indices, or a mask of the wrong shape."""


def as_mask(value: Any, name: str, shape: Shape, stack: Shape = ()) -> tuple[Any, list[Array]]:
    """A flat boolean mask for data of `shape`, and the conditions on it that only a run can check.

    If it is given for each frame of a `stack`, those axes come first in the result. What is not a
    JAX array comes back as a NumPy array.
    """
    size, traced = math.prod(shape), is_traced(value)
    if traced or (isinstance(value, jax.Array) and value.dtype == bool):
        given: Any = jnp.asarray(value)
    else:
        given = to_numpy(value, name, missing=False)
    conditions = []
    if given.dtype != bool:
        valid, short = ((given == 0) | (given == 1)).all(), 0 < given.size <= min(2, size - 1)
        if traced:
            conditions.append(valid)
        elif short or not valid:
            raise (_ShortMaskError if valid else TypeError)(
                f"{name} must be a boolean mask of shape {shape}, or zeros and ones, got other "
                f"{given.dtype} values of shape {given.shape}. For flags or weights, pass a "
                "comparison such as weights > 0. For indices, pass "
                f"np.isin(np.arange({size}), indices)."
                + f" Even as zeros and ones, {name} must have shape {shape}."
                * bool(valid)
            )
        given = given != 0
    if isinstance(given, np.ndarray):  # a copy, since JAX may share the memory it is given
        return _flattened(given, name, shape, stack).copy(), conditions
    with eagerly(given):
        return _flattened(given, name, shape, stack), conditions


def _flattened(mask: Any, name: str, shape: Shape, stack: Shape) -> Any:
    size = math.prod(shape)
    if stack and mask.shape not in ((size, 1), (1, size)):
        if mask.shape == (*stack, size):
            return mask
        if mask.ndim > len(shape):
            if not broadcasts(mask.shape, stack + shape):
                raise ValueError(
                    f"{name} must have shape {shape} or {stack + shape}, got {mask.shape}"
                )
            xp: Any = np if isinstance(mask, np.ndarray) else jnp
            return xp.broadcast_to(mask, stack + shape).reshape(*stack, size)
    return as_per_measurement(mask, name, shape)


def nan_unless_all(conditions: list[Array], value: Array) -> Array:
    """`value`, or NaN if a traced argument has failed one of these conditions."""
    for holds in conditions:
        value = nan_unless(holds, value)
    return value


def _fill_gaps(
    given: Measured, observed: Array, known: Gaps, keep_faults: list[str]
) -> tuple[Measured, Gaps]:
    """A and P are filled whatever the mask, so that a `vmap` over masks shares one copy of them.

    Those in `keep_faults` are filled only at the measurements that are not observed.
    """
    filled, gaps = given._asdict(), {}
    for name, value in given._asdict().items():
        with eagerly((value, observed) if name == "noise_cov" else value):
            if name in known:
                gaps[name] = known[name]
            elif name == "eta" and _may_be_unusable(value):
                gaps[name] = ~_usable(jnp, value)
                filled[name] = jnp.where(gaps[name], 0, value)
            elif name == "eta" or value is None or not may_have_gaps(value):
                gaps[name] = on_device(np.zeros(observed.shape, bool))
            elif name == "noise_cov":
                filled[name], gaps[name] = covariance_without_gaps(value, ~observed)
                if has_gaps(filled[name]):
                    raise ValueError(f"noise_cov {NOT_FINITE} at measurements that are observed")
            else:
                axis = ROWS if name == "A" else COLUMNS
                suspects = ~observed if name in keep_faults else True
                filled[name], gaps[name] = without_gaps(value, axis, suspects)
    return Measured(**filled), gaps


def _usable(xp: Any, eta: Any) -> Any:
    # Only the square of a traced eta is used. Any other negative one is a file's fill value.
    return xp.isfinite(eta) if is_traced(eta) else xp.isfinite(eta) & (eta >= 0)


def _may_be_unusable(eta: Array) -> bool:
    return eta.ndim == 1 and (is_traced(eta) or violates(eta, _usable))


def _require_unobserved(gaps: Gaps, observed: Any, name_of_A: str) -> list[Array]:
    """Refuse gaps at observed measurements. Returns the conditions that only a run can check."""
    conditions = []
    for name, gap in gaps.items():
        if not is_traced(gap) and not violates(gap, lambda _, x: ~x):
            continue
        with eagerly((gap, observed)):
            clashes = gap & observed
            if is_traced(clashes):
                conditions.append(~jnp.any(clashes))
            elif jnp.any(clashes):
                negative = " or a negative value" if name == "eta" else ""
                argument = name_of_A if name == "A" else name
                raise ValueError(
                    f"{argument} {NOT_FINITE}{negative} at measurement {jnp.argmax(clashes)}, "
                    "which is observed"
                )
    return conditions
