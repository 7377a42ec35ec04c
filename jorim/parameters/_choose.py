"""The public rules: their checks, and the way to the spectrum that suits A."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import (
    MAX_BYTES,
    as_array,
    as_count,
    as_flat,
    as_scalar,
    is_traced,
    real_dtype,
)
from jorim._core.control import frozen
from jorim._core.linalg import divide
from jorim.operators import Operator
from jorim.operators._base import common_dtype
from jorim.operators._checks import as_checked_operator
from jorim.operators._singular import (
    as_diagonalised,
    prefers_svd,
    require_svd_memory,
    transform_floor,
)
from jorim.parameters._decompositions import by_svd, by_transform, exactly, require_nonzero
from jorim.parameters._quadrature import by_quadrature
from jorim.parameters._rules import Rule, cross_validate, find_corner, match_residual

_MAX_STEPS = 2048


def gcv(A: Any, b: Any, *, max_steps: int = _MAX_STEPS, max_bytes: float = MAX_BYTES) -> Array:
    """The global minimum of generalised cross-validation, ‖b − ARb‖² / tr(I − AR)².

    R is the Tikhonov inverse. On the matrix-free path the trace is estimated from fixed probes.

    A minimum with tr(I − AR) < 1 counts only if there is no other. It reflects the noise in the
    last coefficient of b, and would leave the solution all but unregularized.

    >>> A, x = jorim.testproblems.heat(64)
    >>> b = jorim.testproblems.add_noise(A @ x, 0.01)
    >>> bool(1e-4 < gcv(A, b) < 1e-2)
    True
    """
    return _choose(cross_validate, *_checked(A, b), max_steps, max_bytes, needs_trace=True)


def discrepancy(
    A: Any, b: Any, noise_norm: Any, *, max_steps: int = _MAX_STEPS, max_bytes: float = MAX_BYTES
) -> Array:
    """The eta at which the residual ‖b − ARb‖ equals `noise_norm` (Morozov's principle).

    If there is none, it raises a `ValueError`, or returns NaN under `jit`.

    >>> print(f"{discrepancy(jnp.eye(4), jnp.ones(4), noise_norm=1.0):.3f}")
    1.000
    """
    (A, b), noise_norm = _checked(A, b), as_scalar(noise_norm, "noise_norm", positive=True)
    peak = jnp.max(jnp.abs(b))
    norm = peak * jnp.linalg.norm(divide(b, peak))
    if not is_traced((norm, noise_norm)) and noise_norm >= norm:
        raise ValueError(f"noise_norm must be below ‖b‖ = {norm:g}, got {noise_norm:g}")
    eta = _choose(match_residual, A, b, max_steps, max_bytes, divide(noise_norm, norm))
    if not is_traced(eta) and jnp.isnan(eta):
        raise ValueError(
            f"noise_norm must be above the residual of least squares, got {noise_norm:g}: "
            "no eta fits b that closely"
        )
    return eta


def l_curve(A: Any, b: Any, *, max_steps: int = _MAX_STEPS, max_bytes: float = MAX_BYTES) -> Array:
    """The corner of the curve (log ‖b − ARb‖, log ‖Rb‖): its point of greatest curvature.

    The search runs between the smallest and the largest singular value of A.

    >>> A, x = jorim.testproblems.heat(64)
    >>> b = jorim.testproblems.add_noise(A @ x, 0.01)
    >>> bool(1e-4 < l_curve(A, b) < 1e-2)
    True
    """
    return _choose(find_corner, *_checked(A, b), max_steps, max_bytes)


def _checked(A: Any, b: Any) -> tuple[Operator, Array]:
    A = as_checked_operator(A, "A")
    return frozen(A), frozen(as_flat(as_array(b, "b"), "b", A.out_shape))


def _choose(
    rule: Rule,
    A: Operator,
    b: Array,
    max_steps: int,
    max_bytes: float,
    *arguments: Array,
    needs_trace: bool = False,
) -> Array:
    max_steps = as_count(max_steps, "max_steps", least=1)
    dtype = real_dtype(common_dtype((A, b)))
    if not is_traced(b) and not np.asarray(b).any():
        raise ValueError("b must not be all zero: it would say nothing about eta")
    if convolution := as_diagonalised(A):
        decomposition = by_transform(convolution, b)
    elif prefers_svd(A):
        require_svd_memory(A, max_bytes, "Pass A as a sparse matrix or function")
        decomposition = by_svd(A, b)
    else:
        return jnp.asarray(by_quadrature(rule, A, b, max_steps, needs_trace, *arguments), dtype)

    def search(*parts: Any) -> np.ndarray:
        return np.asarray(exactly(rule, transform_floor(dtype), *map(np.asarray, parts)), dtype)

    parts = frozen((*decomposition, *arguments))
    if is_traced(parts):
        result = jax.ShapeDtypeStruct((), dtype)
        return jax.pure_callback(search, result, *parts, vmap_method="sequential")
    require_nonzero(decomposition[0])
    return jnp.asarray(search(*parts))
