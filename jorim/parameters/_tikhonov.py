"""`gcv`, `discrepancy` and `l_curve`: their checks, and the choice of a method for the spectrum."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import (
    as_array,
    as_count,
    as_flat,
    as_scalar,
    is_traced,
    on_device,
    real_dtype,
)
from jorim._core.callback import scalar_on_host
from jorim._core.control import compiled, frozen
from jorim._core.memory import MAX_BYTES
from jorim._core.typing import ArrayLike, ScalarLike
from jorim._linalg.columns import divide
from jorim._problem.status import warn
from jorim.operators import Operator
from jorim.operators._base import common_dtype
from jorim.operators._checks import as_checked_operator
from jorim.operators._convert import OperatorLike
from jorim.operators._structure import as_diagonalised, prefers_svd
from jorim.operators._svd import require_svd_memory
from jorim.parameters._exact_spectrum import by_svd, by_transform, exactly, require_nonzero
from jorim.parameters._quadrature import by_quadrature
from jorim.parameters._rules import Rule, find_corner, match_residual, minimize_gcv
from jorim.parameters._search import Choice

_MAX_STEPS = 2048
"""The steps needed grow as σ₁/eta, and a quadrature holds their square in numbers: 32 MiB."""

_AT_AN_END = {
    (minimize_gcv, -1): (
        "gcv has no minimum: it falls as eta goes to 0, so this eta does not regularize. Either b "
        "has no noise, or A is so well conditioned that noise cannot be told from signal. If you "
        "know the size of the noise, use discrepancy."
    ),
    (minimize_gcv, 1): (
        "gcv has no minimum: it falls as eta grows, so this eta damps everything. b looks like "
        "noise alone: check that it belongs to A."
    ),
    (find_corner, -1): (
        "the L-curve has no corner, because A is well conditioned or b has little noise. This eta "
        "is below the singular values of A, and hardly regularizes. If you know the size of the "
        "noise, use discrepancy."
    ),
    (find_corner, 1): (
        "the L-curve has no corner below the largest singular value of A. b looks like noise "
        "alone: check that it belongs to A."
    ),
}


def gcv(
    A: OperatorLike, b: ArrayLike, *, max_steps: int = _MAX_STEPS, max_bytes: float = MAX_BYTES
) -> Array:
    """Choose Tikhonov's parameter by generalised cross-validation, without knowing the noise level.

    It finds the global minimum of ‖b − ARb‖² / tr(I − AR)², where R is Tikhonov's inverse. For a
    large matrix-free A, the trace is estimated from fixed random vectors.

    With few measurements, this rule sometimes chooses a parameter that is far too small. If the
    image is then dominated by noise, use `discrepancy` or `l_curve`.

    A minimum with tr(I − AR) < 1 counts only if there is no other. Such a minimum reflects the
    noise in the last coefficient of b, and would leave the solution almost unregularised.

    Directions that a reference electrode or a projector has removed from both A and b do not count
    as measurements.

    Args:
        A: the forward operator, an m × n matrix or operator.
        b: the data, an array of shape (m,) or `A.out_shape`.
        max_steps: the most steps of bidiagonalisation, for a large matrix-free A.
        max_bytes: the limit on the memory of an SVD.

    Returns:
        Tikhonov's parameter, a real scalar array in the units of A. It has no derivative.

    Raises:
        ValueError: if A or b is zero or not finite, if their shapes do not fit, or if the SVD needs
            more than `max_bytes`.
        TypeError: under `jit` or `vmap`, for a large matrix-free A.

    Warns:
        ConvergenceWarning: outside `jit`, if there is no minimum or `max_steps` were too few.

    Example:
        Choose the parameter from the data, and deblur an image with it.

        >>> A, x = jorim.testproblems.blur(32, psf=3)
        >>> b = A(x) + 0.005 * np.random.default_rng(0).standard_normal((32, 32))
        >>> R = jorim.baselines.tikhonov(A, jorim.parameters.gcv(A, b))
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.28

    See Also:
        `parameters.discrepancy` and `parameters.l_curve` are other rules.
        `baselines.tikhonov` takes the result.
    """
    return _choose(minimize_gcv, *_checked(A, b), max_steps, max_bytes, needs_trace=True)


def discrepancy(
    A: OperatorLike,
    b: ArrayLike,
    noise_norm: ScalarLike,
    *,
    max_steps: int = _MAX_STEPS,
    max_bytes: float = MAX_BYTES,
) -> Array:
    """Choose Tikhonov's parameter by Morozov's discrepancy principle, from a known noise level.

    It finds the parameter at which the residual ‖b − ARb‖ equals `noise_norm`, where R is
    Tikhonov's inverse.

    Args:
        A: the forward operator, an m × n matrix or operator.
        b: the data, an array of shape (m,) or `A.out_shape`.
        noise_norm: the 2-norm of the noise in b, a positive scalar: about √m times its standard
            deviation.
        max_steps: the most steps of bidiagonalisation, for a large matrix-free A.
        max_bytes: the limit on the memory of an SVD.

    Returns:
        Tikhonov's parameter, a real scalar array in the units of A. It has no derivative.

    Raises:
        ValueError: if A or b is zero or not finite, if their shapes do not fit, or if the SVD needs
            more than `max_bytes`. Also if no eta gives that residual; under `jit` the result is
            then NaN.
        TypeError: under `jit` or `vmap`, for a large matrix-free A.

    Warns:
        ConvergenceWarning: if `max_steps` were too few.

    Example:
        The noise has a standard deviation of 0.001 in each of 64 measurements.

        >>> A, x = jorim.testproblems.heat(64)
        >>> b = A(x) + 0.001 * np.random.default_rng(0).standard_normal(64)
        >>> eta = jorim.parameters.discrepancy(A, b, noise_norm=0.001 * np.sqrt(64))
        >>> R = jorim.baselines.tikhonov(A, eta)
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.22

    See Also:
        `parameters.gcv` and `parameters.l_curve` need no noise level.
        `baselines.tikhonov` takes the result.
    """
    (A, b), noise_norm = _checked(A, b), as_scalar(noise_norm, "noise_norm", positive=True)
    norm, relative_noise = _norm_and_ratio(b, noise_norm)
    if not is_traced((norm, noise_norm)) and noise_norm >= norm:
        raise ValueError(f"noise_norm must be below norm(b) = {norm:g}, got {noise_norm:g}")
    eta = _choose(match_residual, A, b, max_steps, max_bytes, relative_noise)
    if not is_traced(eta) and jnp.isnan(eta):
        raise ValueError(
            f"noise_norm must be above the residual of least squares, got {noise_norm:g}: "
            "no eta fits b that closely"
        )
    return eta


@compiled()
def _norm_and_ratio(b: Array, noise_norm: Array) -> tuple[Array, Array]:
    """‖b‖ and `noise_norm` / ‖b‖."""
    peak = jnp.max(jnp.abs(b))  # the squares of b itself may underflow
    norm = peak * jnp.linalg.norm(divide(b, peak))
    return norm, divide(noise_norm, norm)


def l_curve(
    A: OperatorLike, b: ArrayLike, *, max_steps: int = _MAX_STEPS, max_bytes: float = MAX_BYTES
) -> Array:
    """Choose Tikhonov's parameter at the corner of the L-curve.

    The corner is the point of greatest curvature of the curve (log ‖b − ARb‖, log ‖Rb‖), where R is
    Tikhonov's inverse. The search runs from the largest singular value of A to the smallest one
    outside its numerical null space. If there is no corner in that range, it warns, and returns a
    smaller parameter, which gives nearly the least squares solution.

    Args:
        A: the forward operator, an m × n matrix or operator.
        b: the data, an array of shape (m,) or `A.out_shape`.
        max_steps: the most steps of bidiagonalisation, for a large matrix-free A.
        max_bytes: the limit on the memory of an SVD.

    Returns:
        Tikhonov's parameter, a real scalar array in the units of A. It has no derivative.

    Raises:
        ValueError: if A or b is zero or not finite, if their shapes do not fit, or if the SVD needs
            more than `max_bytes`.
        TypeError: under `jit` or `vmap`, for a large matrix-free A.

    Warns:
        ConvergenceWarning: outside `jit`, if there is no corner or `max_steps` were too few.

    Example:
        Choose the parameter from the data, and reconstruct with it.

        >>> A, x = jorim.testproblems.heat(64)
        >>> b = A(x) + 0.001 * np.random.default_rng(0).standard_normal(64)
        >>> R = jorim.baselines.tikhonov(A, jorim.parameters.l_curve(A, b))
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.26

    See Also:
        `parameters.gcv` and `parameters.discrepancy` are other rules.
        `baselines.tikhonov` takes the result.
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
    """The result of `rule`, with the spectrum from a transform, an SVD or quadrature."""
    max_steps = as_count(max_steps, "max_steps", least=1)
    dtype = real_dtype(common_dtype((A, b)))
    if not is_traced(b) and not jax.device_get(b).any():
        raise ValueError("b must not be all zero: it would say nothing about eta")
    if convolution := as_diagonalised(A):
        decomposition = by_transform(convolution, b)
    elif prefers_svd(A):
        require_svd_memory(A, max_bytes, "Pass A as a sparse matrix or function")
        decomposition = by_svd(A, b)
    else:
        return _reported(rule, by_quadrature(rule, A, b, max_steps, needs_trace, *arguments), dtype)
    search, parts = (
        functools.partial(exactly, rule, A.shape[1], dtype),
        (*decomposition, *arguments),
    )
    if is_traced(parts):
        return scalar_on_host(lambda *parts: search(*parts).eta, frozen(parts), dtype)
    parts = jax.device_get(parts)
    require_nonzero(parts[0])
    return _reported(rule, search(*parts), dtype)


def _reported(rule: Rule, choice: Choice, dtype: np.dtype) -> Array:
    if choice.end:
        warn(_AT_AN_END[rule, choice.end])
    return on_device(np.asarray(choice.eta, dtype))
