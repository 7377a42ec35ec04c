"""`Prior`: the mean and covariance of the unknown, and the check that a matrix is a covariance."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jorim._core.arrays import as_array, as_nonnegative, is_near_host, is_sharded, is_traced
from jorim._core.pytree import Pytree, describe
from jorim._core.typing import ArrayLike
from jorim.operators import Operator, as_operator
from jorim.operators._convert import OperatorLike, is_operator_like
from jorim.operators._structure import stored_matrix

COVARIANCE_SLACK = 1e-5
"""How far from symmetric or semidefinite a covariance may be, relative to its norm.

It lets through one that was computed or stored in single precision.
"""

_SAMPLED = 256
"""The order of the submatrix that is checked: its eigenvalues take a few milliseconds."""


class Prior(Pytree):
    """What is known of the unknown before it is measured: its mean and its covariance.

    The covariance is diag(var) + cov + factor·factorᴴ. Terms that you leave out are zero, but if
    you leave out all three, the covariance is the identity. It may be singular, and is never
    factorised.

    Args:
        mean: a scalar, or an array with n entries, flat or image-shaped; zero if left out.
        var: variances: a scalar, or an array with n entries, flat or image-shaped.
        cov: a positive semidefinite n × n matrix or operator.
        factor: a matrix or operator with n rows, or a vector as its one column; the paper's M.

    Raises:
        ValueError: if a value is not finite, `var` is negative, or `cov` is not square or is seen
            not to be symmetric and semidefinite. `Problem` checks the sizes against A.
        TypeError: if an argument is not numeric, or `var` is complex.

    Example:
        A temperature profile lies near 20 °C. Each point varies by 0.5 °C on its own, and the whole
        profile moves up and down by 2 °C. With no inverse yet, f is the sum of their squares over
        the 64 points, 64 × (20² + 0.5² + 2²).

        >>> prior = jorim.Prior(mean=20.0, var=0.5**2, factor=np.full(64, 2.0))
        >>> problem = jorim.Problem(np.eye(64), eta=0.1, prior=prior)
        >>> print(f"{jorim.objective(problem):.0f}")
        25872

    See Also:
        `priors.matern` a prior for smooth images.
        `priors.from_samples` a prior from example images.
        `Problem` takes a prior.
    """

    def __init__(
        self,
        mean: ArrayLike | None = None,
        *,
        var: ArrayLike | None = None,
        cov: OperatorLike | None = None,
        factor: OperatorLike | None = None,
    ) -> None:
        self.mean = None if mean is None else as_array(mean, "mean")
        self.var = None if var is None else as_nonnegative(var, "var")
        self.cov = None if cov is None else as_covariance(cov, "cov")
        if factor is not None and not is_operator_like(factor) and not callable(factor):
            array = as_array(factor, "factor")
            factor = array[:, None] if array.ndim == 1 else array
        self.factor = None if factor is None else as_operator(factor, "factor")

    def __repr__(self) -> str:
        return describe("Prior", mean=self.mean, var=self.var, cov=self.cov, factor=self.factor)


def as_covariance(value: Any, name: str) -> Operator:
    """`value` as an operator, once it has passed the two checks below."""
    covariance = require_square(as_operator(value, name), name)
    require_covariance(covariance, name)
    return covariance


def require_square(op: Operator, name: str) -> Operator:
    """`op`, once it is seen to be square."""
    if op.shape[0] != op.shape[1]:
        raise ValueError(f"{name} must be square, got shape {op.shape}")
    return op


def require_covariance(op: Operator, name: str) -> None:
    """Refuse a stored matrix that is seen not to be Hermitian and positive semidefinite.

    Every principal submatrix of a covariance is one too, so a small one makes a cheap test.
    """
    matrix: Any = stored_matrix(op)
    if matrix is None or is_traced(matrix) or is_sharded(matrix):
        return
    matrix = jax.device_get(matrix) if is_near_host(matrix) else matrix
    stride = -(-len(matrix) // _SAMPLED)
    with jax.ensure_compile_time_eval():
        sample, diagonal = jax.device_get((matrix[::stride, ::stride], matrix.diagonal().real))
    if np.abs(sample - sample.conj().T).max() > COVARIANCE_SLACK * np.abs(sample).max():
        raise ValueError(f"{name} must be symmetric (Hermitian, if complex), but it is not")
    values = np.linalg.eigvalsh(sample)
    least, greatest = min(values[0], diagonal.min()), max(values[-1], diagonal.max())
    if least < -COVARIANCE_SLACK * greatest:
        raise ValueError(
            f"{name} must be positive semidefinite, but it has an eigenvalue of {least:.3g} or less"
        )
