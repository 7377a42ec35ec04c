"""Cheap estimates of the condition of S, which tell whether a better preconditioner would pay.

S₀ is S without the prior's mean and factor: see `columns`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core import rng
from jorim._core.arrays import is_traced
from jorim._core.control import compiled, fori_loop
from jorim._covariance.nystrom import FIRST_COLUMNS
from jorim._linalg.columns import divide
from jorim._linalg.krylov import conjugate_gradients
from jorim._model.locations import known_to_be_observed, now
from jorim._model.products import Model
from jorim._model.reduction import data_model, without_columns
from jorim._problem.problem import Problem
from jorim.operators import Convolution
from jorim.operators._structure import as_convolution, is_diagonalised

_QUICK = 30
"""So few steps of conjugate gradients take less time than any set-up."""

_FEW_DEAD = 0.05
"""With a smaller share of dead pixels, a filter that is otherwise exact is hard to beat."""


def spectral_range(problem: Problem, *, white: bool = False) -> tuple[float, float]:
    """Rough bounds on the eigenvalues of S₀/η², for a blur. NumPy finds them without compiling.

    Edges can make a blur singular, unless its response has a positive real part throughout. With
    `white`, the prior is replaced by a white one of the same variance. That predicts the steps with
    a plain filter better, since the filter's errors are local, and a smooth prior's peak is not.
    """
    prior, blur = without_columns(problem).prior, as_convolution(problem.A)
    assert blur is not None
    kernel = as_convolution(prior.cov)
    signal: Any = 0.0 if prior.var is None else float(np.asarray(prior.var))
    signal = signal + (0 if kernel is None else np.abs(_response(kernel)))
    signal = np.mean(signal) if white else signal
    response, noise = _response(blur), np.median(np.asarray(problem.eta, float)) ** 2
    least, greatest = response.real.clip(0) ** 2 * signal, np.abs(response) ** 2 * signal
    return 1 + float(least.min() / noise), 1 + float(greatest.max() / noise)


def condition_with_nystrom(problem: Problem) -> float | None:
    """Roughly, that of S₀ with the Nyström preconditioner. None if traced values decide it."""
    local = without_columns(data_model(problem))
    blur, kernel = as_convolution(local.A), as_convolution(local.prior.cov)
    if is_traced(local):
        return None if blur is None else 1.0  # a convolution has its filter, which often suffices
    filters = blur is not None and all(op is None or is_diagonalised(op) for op in (blur, kernel))
    if filters and np.mean(known_to_be_observed(local)) > 1 - _FEW_DEAD:
        return 1.0
    condition = float(now(_plain_condition, local))
    if blur is not None or kernel is None or local.prior.var is not None:
        return condition
    # The sketch takes out the prior's largest eigenvalues, which are nearly all if it is smooth.
    values = np.sort(np.abs(_response(kernel)), axis=None)[::-1]
    return condition * values[min(FIRST_COLUMNS, len(values) - 1)] / values[0]


@compiled()
def _plain_condition(problem: Problem) -> Array:
    """‖S‖/η² to within a factor of about ten, or 1 if plain conjugate gradients are quick."""
    model = Model(problem)
    z = model.restrict(rng.uniform(0, (model.m, 1), model.dtype))

    def power_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        product = model.S @ state[0]
        size = jnp.max(jnp.abs(product))
        return divide(product, size), size

    norm = fori_loop(0, 2, power_step, (z, jnp.zeros((), model.real)))[1]
    trial = conjugate_gradients(lambda V: divide(model.S @ V, norm), lambda V: V, z, 1e-3, _QUICK)
    return jnp.where(trial.converged[0], 1, norm / jnp.min(problem.eta) ** 2)


def _response(op: Convolution) -> np.ndarray:
    """The eigenvalues of `op`, were it periodic."""
    psf, folded = np.asarray(op.psf), np.zeros(op.in_shape, np.result_type(op.psf.dtype, float))
    axes = zip(psf.shape, op.in_shape, strict=True)
    np.add.at(folded, np.ix_(*((np.arange(k) - k // 2) % size for k, size in axes)), psf)
    return np.fft.fftn(folded)
