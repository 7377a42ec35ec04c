"""A second look, by fresh products, at a solution that rounding may have spoilt.

The solvers carry their products with S through recurrences and factorisations. Near the limit of
the precision those drift from the truth, and nothing inside the solver shows it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorim._core import probes as random
from jorim._core.arrays import epsilon, is_traced
from jorim._core.control import compiled, when
from jorim._core.krylov import conjugate_gradients
from jorim._core.linalg import divide, dots, inner, orthonormalizer
from jorim._model.prior import COVARIANCE_SLACK
from jorim._model.problem import Problem
from jorim._model.products import Error, Model
from jorim._model.risk import risk
from jorim._model.solution import Solution
from jorim._model.status import Status, flag, input_status, worst
from jorim._solvers.assemble import rounding_floor
from jorim.operators import Operator

_SAFE_MARGIN = 1e5
"""Rounding is harmless if the accuracy asked for is this far above the last digit of f(P)."""

_AGREEMENT = 0.05
"""A gain that two computations do not agree on to this share is made of rounding errors."""

_CURVATURE_STEPS = 200


def confirmed(
    problem: Problem,
    solution: Solution,
    accuracy: Any,
    probes: int | None,
    seed: random.Seed,
    *,
    refine: bool = True,
) -> Solution:
    """`solution`, no worse than P and with an honest status. If that is plain, it costs nothing.

    Without `refine` a column may be dropped, but is never changed.
    """
    if not len(solution.gains):
        return solution
    values = (solution.status, solution.f, solution.gains, problem.eta, accuracy)
    if not is_traced(values) and all(getattr(v, "is_fully_addressable", True) for v in values):
        values = jax.device_get(values)  # NumPy has nothing to compile
    return when(
        _in_doubt(*values),
        lambda: _confirm(problem, solution, accuracy, probes, seed, refine),
        solution,
    )


def _in_doubt(status: Any, f: Any, gains: Any, eta: Any, accuracy: Any) -> Any:
    gain = gains.sum()
    doubt = _SAFE_MARGIN * epsilon(f.dtype) * (f + gain)
    fine = (status == Status.CONVERGED.value) & (eta != 0).all()
    fine &= (doubt <= accuracy * f) & (doubt <= accuracy * gain)
    return ~fine & (status <= Status.NOT_FINITE.value)


class _Measurement(NamedTuple):
    Y: Array
    gains: Array  # what each column really takes off f
    expected: Array  # what the computation before had promised
    mended: Array  # what the steps so far have taken off f
    step: Array  # a change of Y
    lacking: Array  # what that would add to each gain: a lower bound on the distance to the optimum


def _measure(model: Model, X: Array, last: _Measurement) -> _Measurement:
    """Take the step, then look for a better Y along Y itself and the residuals FᴴX − SY."""
    rank, Y = X.shape[1], last.Y + last.step
    R = model.residual(model.error(X, X, Y))
    descent = divide(R, jnp.max(jnp.abs(R), axis=0)[None]) / model.noise_level[:, None]
    descent *= jnp.min(model.noise_level) / model.noise_level[:, None]
    Z = jnp.concatenate([Y, descent], axis=1)
    effect = model.effect(Z)
    gram, slopes = inner(effect.W, effect.GW) + inner(effect.U, effect.NU), inner(Z, R)
    C = orthonormalizer(gram)
    E = inner(C, slopes)
    gains = jnp.real(jnp.diag(gram)[:rank] + 2 * jnp.diag(slopes))
    expected, mended = last.gains + last.lacking, last.mended + jnp.sum(last.lacking)
    return _Measurement(Y, gains, expected, mended, Z @ (C @ E), dots(E, E))


@compiled("probes", "refine")
def _confirm(
    problem: Problem,
    solution: Solution,
    accuracy: Any,
    probes: int | None,
    seed: random.Seed,
    refine: bool,
) -> Solution:
    model, X = Model(problem), solution.X
    claimed, nothing = solution.gains, jnp.zeros_like(solution.gains)
    start = _Measurement(
        solution.Y, claimed, nothing, nothing[0], jnp.zeros_like(solution.Y), nothing
    )
    found = lax.fori_loop(0, 2 if refine else 1, lambda _, last: _measure(model, X, last), start)
    disagreement = jnp.abs(found.gains - found.expected)
    before, after = model.error(X), model.error(X, X, found.Y)
    last_digits = _last_digits(model, after)
    real = disagreement + last_digits < _AGREEMENT * found.gains
    real &= after.variances <= before.variances * (1 + 100 * epsilon(model.dtype))
    used = jnp.cumsum(~real) == 0
    X, Y = jnp.where(used[None], X, 0), jnp.where(used[None], found.Y, 0)
    gains = jnp.where(used, lax.cummin(found.gains) if refine else claimed, 0)
    f, f_error = when(
        jnp.any(used != (claimed > 0)) | ~(found.mended <= _AGREEMENT * solution.f),
        lambda: risk(problem, X, Y, probes, seed),
        (solution.f - found.mended, solution.f_error),
    )

    gain = jnp.sum(gains)
    # Without noise, nothing stops Y from growing until it fits the rounding errors of A as well.
    doubt = last_digits + jnp.where(jnp.all(model.eta > 0), 0, 10 * disagreement)
    lacking = jnp.sum(jnp.where(used, found.lacking + doubt, claimed))
    allowed = accuracy * jnp.clip(f, 0, gain) + rounding_floor(f + gain) + epsilon(f.dtype) * f
    spoilt = (solution.status == Status.CONVERGED.value) & ~(lacking <= allowed)
    size = _size_of_S(model)
    spoilt |= size < jnp.finfo(model.real).tiny / epsilon(model.real) ** 0.5  # S underflows
    result = dataclasses.replace(
        solution,
        X=X,
        Y=Y,
        rank=jnp.sum(used, dtype=jnp.int32),
        f=f,
        f_error=f_error,
        gains=gains,
        status=_cause(problem, worst(solution.status, flag(spoilt, Status.PRECISION))),
    )
    # A NaN from the problem must stay. One from the solver's own breakdown is gone with its column.
    own = jnp.isfinite(f + size) | (solution.status < Status.NOT_FINITE.value)
    return jax.tree.map(lambda new, old: jnp.where(own, new, old), result, solution)


def _size_of_S(model: Model) -> Array:
    """How large S is along a signal that the data carry; 1 if they carry none."""
    signal = model.Fh(random.uniform(0, (model.n, 1), model.dtype))
    largest = jnp.max(jnp.abs(signal))
    return jnp.max(jnp.abs(model.S @ divide(signal, largest))) + (largest == 0)


def _last_digits(model: Model, error: Error) -> Array:
    """How much of each gain hangs on the rounding errors in the entries of the covariances.

    Where one is singular and the noise is weak, a solver finds those errors and fits them.
    """
    total = jnp.zeros(error.W.shape[1], model.real)
    for covariance, weights in ((model.problem.prior.cov, error.W), (model.noise_cov, error.U)):
        if covariance is not None:
            signs = random.signs(0, weights.shape, model.dtype)
            total += jnp.abs(dots(signs * weights, covariance @ (signs * weights)))
    return epsilon(model.dtype) * total


def _cause(problem: Problem, status: Array) -> Array:
    """To a solver, an S that is singular to rounding looks just like an indefinite covariance."""

    def examined() -> Array:
        covariances = [op for op in (problem.prior.cov, problem.noise_cov) if op is not None]
        invalid = [flag(_is_indefinite(op), Status.INVALID_COVARIANCE) for op in covariances]
        return worst(Status.PRECISION.value, input_status(problem), *invalid)

    return when(status >= Status.PRECISION.value, examined, status)


def _is_indefinite(covariance: Operator) -> Array:
    """Whether conjugate gradients meet more negative curvature than rounding explains."""
    z = random.uniform(0, (covariance.shape[0], 1), covariance.dtype)
    image = covariance @ z
    largest = jnp.max(jnp.abs(image))
    shift = 10 * COVARIANCE_SLACK * jnp.linalg.norm(divide(image, largest))
    result = conjugate_gradients(
        lambda V: divide(covariance @ V, largest) + shift * V,
        lambda V: V,
        z,
        COVARIANCE_SLACK,
        _CURVATURE_STEPS,
    )
    return result.indefinite[0] & (largest > 0)
