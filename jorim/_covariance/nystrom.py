"""An approximation of S⁻¹ for any problem, from products alone.

`whitening` offers a first one, LLᴴ. A Nyström preconditioner corrects it (Frangella, Tropp
and Udell, 2023). This module chooses the width of its sketch, which grows while the iteration is
slow. Widths count chunks of columns, and work is in the units of `Costs`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.control import compiled, frozen, while_loop
from jorim._covariance.base import Method, Preconditioner
from jorim._covariance.sketch import (
    PROBES,
    NystromInverse,
    Sketch,
    empty_sketch,
    extend,
    factorize,
)
from jorim._covariance.whitening import Whitening, whiten
from jorim._linalg.columns import adjoint, divide, dots, root
from jorim._model.costs import Costs
from jorim._model.input_checks import PROBE_TOLERANCE
from jorim._model.products import Model
from jorim._problem.problem import Problem
from jorim.operators import Identity, LowRank, Operator

FIRST_COLUMNS = 240
"""The sketch starts with up to this many columns, which cost about as much as three iterations."""

_MOST_ENTRIES = 2**25
"""The size of the widest sketch, unless A itself is larger: 256 MiB in float64."""

_FULL_WIDTH_UP_TO = 4096
"""Beside a filter, a wider sketch helps little until it is complete. That is done up to this m."""

_WIDE_CHUNKS_FROM = 2048
"""Up to this m, loops over narrow chunks cost little, and their finer steps save products."""

_ORTHONORMALIZING = 800
"""The work of making a chunk orthonormal, for each of its entries, as timed on a CPU."""

_WORK_AHEAD = 4
"""A slow iteration is taken to have this many times its work so far still before it."""


@dataclasses.dataclass(frozen=True)
class Sketched(Method):
    """With a sketch of the first width. LOBPCG widens its own, by a `SketchPlan`."""

    costs: Costs

    @property
    def work(self) -> float:
        return FIRST_COLUMNS / 2 * self.costs.S  # on average, since the sketch may end early

    def inverse(self, problem: Problem) -> Preconditioner:
        return _first_sketch(frozen(problem))

    def for_lobpcg(self, problem: Problem) -> None:
        return None


class SketchPlan:
    """The widths of one model's sketch, which follow from shapes alone."""

    def __init__(
        self, model: Model, whitening: Whitening, seed: rng.Seed, *, growing: bool
    ) -> None:
        self.model, self.seed, self.whitening = model, seed, whitening
        m, costs, outliers = model.m, model.costs, self.whitening.outliers
        if outliers is not None and m > _FULL_WIDTH_UP_TO:
            chunk, growing = 8, False
        else:  # dense products are quickest in multiples of 16; wide chunks speed up a long sketch
            chunk = 32 if costs.is_dense or m <= _WIDE_CHUNKS_FROM or not growing else 128
        self.width = min(chunk - PROBES, m)
        self.complete = -(-min(m, self.whitening.rank + 2 * self.width) // self.width)
        entries = max(_MOST_ENTRIES, int(costs.A) * costs.is_dense)
        entries = _MOST_ENTRIES // 8 if costs.sharded else entries
        most = min(self.complete, max(entries // (m * self.width), 2))
        first = FIRST_COLUMNS if outliers is None else outliers + self.width
        self.first = min(-(-first // self.width), most)
        self.most = most if growing else self.first

    def empty(self) -> Sketch:
        return empty_sketch(self.model.m, self.width, self.most, self.model.dtype, self.seed)

    def grow(self, sketch: Sketch, chunks: Any) -> Sketch:
        """Up to `chunks` wide, or until what it leaves out is below the noise."""
        whitened, floor = self.whitening.whitened, self.whitening.floor

        def unfinished(sketch: Sketch) -> Array:
            useful = sketch.shift > floor + 3 * sketch.rounding
            return (sketch.filled < chunks) & useful & (sketch.least_pivot >= 0)

        grown = while_loop(unfinished, lambda old: extend(old, whitened, floor, self.seed), sketch)
        return factorize(grown, jnp.where(grown.filled > sketch.filled, grown.filled + 1, 0))

    def width_after(self, sketch: Sketch, work: Array) -> Array:
        """The width that the sketch should have once the iterations have done this much work.

        Their number goes as √shift. If the last doubling cut that by the share s, the next is made
        once 4·s·work would pay for it. Whatever s is, the sketch is completed once the iterations
        have cost as much as that would.
        """
        model, filled = self.model, sketch.filled

        def work_to(chunks: Any) -> Array:
            now, then = (self.width * jnp.asarray(k, model.real) for k in (filled, chunks))
            return (then - now) * (model.costs.S + model.m * (then + now + _ORTHONORMALIZING))

        doubled = jnp.minimum(2 * filled, self.most)
        saving = 1 - root(divide(sketch.shift, sketch._replace(filled=(filled + 1) >> 1).shift))
        width = jnp.where(_WORK_AHEAD * saving * work >= work_to(doubled), doubled, self.first)
        completing = (self.most == self.complete) & (work >= work_to(self.complete))
        return jnp.where(completing, self.most, width)

    def preconditioner(self, sketch: Sketch) -> Preconditioner:
        condition = sketch.shift / self.whitening.floor + self.whitening.has_noise
        condition *= self.whitening.slack
        return Preconditioner(
            NystromInverse(sketch), condition, self.whitening.L, self.whitening.null_level
        )


def is_indefinite(sketch: Sketch) -> Array:
    """Whether the factorisation has met more negative curvature than rounding errors explain."""
    return sketch.least_pivot < -PROBE_TOLERANCE * jnp.abs(sketch.norm)


@compiled()
def _first_sketch(problem: Problem) -> Preconditioner:
    """In operators that a file can hold."""
    model = Model(problem)
    plan = SketchPlan(model, whiten(model), 0, growing=False)
    sketch = plan.grow(plan.empty(), plan.first)
    found, shift = plan.preconditioner(sketch), sketch.shift
    Q = adjoint(sketch.Q.reshape(-1, model.m))
    return found._replace(core=Identity(model.m) / shift + LowRank(found.core @ Q - Q / shift, Q))


def calibrated(
    model: Model, given: Operator, whitening: Whitening, seed: rng.Seed
) -> Preconditioner:
    """A preconditioner with no `condition`, scaled to about S⁻¹, as the error estimate needs.

    Where it is singular, the iteration would miss directions. So LLᴴ/‖LᴴSL‖ is added: that is below
    S⁻¹, and does a good preconditioner no harm.
    """
    L, Z = whitening.L, rng.uniform(seed, (model.m, 4), model.dtype)
    R = model.restrict(whitening.noise[:, None] * Z)
    W = model.restrict(given @ R)
    size = jnp.max(jnp.abs(W))
    W = divide(W, size)
    SW, SLZ = jnp.split(model.S @ jnp.hstack([W, L @ Z]), 2, axis=1)
    scale = divide(divide(jnp.sum(dots(R, W)), jnp.sum(dots(W, SW))), size)
    norm = model.m**0.5 * jnp.max(jnp.abs(L.H @ SLZ))
    core = scale * given + divide(1, norm) * (L @ L.H)
    unknown = jnp.array(jnp.inf, model.real)
    return Preconditioner(core, unknown, model.restrict(Identity(model.m)), whitening.null_level)
