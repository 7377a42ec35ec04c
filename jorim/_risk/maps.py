"""Which method gives each image of `assess`. `diagonals` has the methods."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import Shape
from jorim._core.control import cond, when
from jorim._linalg.columns import root
from jorim._model.products import Model
from jorim._problem.prior import Prior
from jorim._risk.diagonals import (
    PROBES,
    diagonal_of_product,
    estimate_diagonal,
    estimate_squares,
    is_correlated,
)
from jorim._risk.factors import factor_of
from jorim._risk.risk import MANY_COLUMNS
from jorim.operators import Diagonal, Operator


class Maps(NamedTuple):
    """Diagonals as flat images, exact or from the estimator that suits them."""

    shape: Shape
    probes: int | None
    seed: rng.Seed
    width: int
    dtype: Any

    @property
    def most_columns(self) -> int:
        return self.probes or MANY_COLUMNS

    def diagonal(self, left: Operator, right: Operator, hermitian: bool = False) -> Array:
        """diag(left·right)."""
        if min(left.shape) <= self.most_columns:
            return diagonal_of_product(left, right, self.width, self.dtype)
        both = left @ right
        adjoint = None if hermitian else both.H.__matmul__
        return estimate_diagonal(both.__matmul__, adjoint, self.shape, *self._options(1))

    def variances(self, op: Operator, C: Operator) -> Array:
        """diag(op·C·opᴴ), without a factor of C."""
        return jnp.maximum(self.diagonal(op, C @ op.H, hermitian=True).real, 0)

    def squares(self, B: Operator, shape: Shape) -> Array:
        """diag(BBᴴ). A probe takes one product, not two, so it gets twice as many."""
        if min(B.shape) <= self.most_columns:
            return self.diagonal(B, B.H).real
        return estimate_squares(B, shape, *self._options(2))

    def through(self, op: Operator, C: Operator, shape: Shape) -> Array:
        """diag(op·C·opᴴ), by a factor of C if it has one. `op` takes arrays of `shape`."""
        if (found := factor_of(C)) is None:
            return self.variances(op, C)
        L, failed = found
        estimate = self.squares(op @ L, max(L.in_shape, shape, key=math.prod))
        return when(failed, lambda: self.variances(op, C), estimate)

    def of_noise(self, R: Operator, model: Model, shape: Shape) -> Array:
        """diag(RNRᴴ), for an R that ignores what is not observed."""
        if min(R.shape) <= self.most_columns:
            return self.variances(R, model.N)
        total = self.squares(R @ Diagonal(model.eta), shape)
        C = model.problem.noise_cov
        return total if C is None else total + self.through(R, C, shape)

    def of_prior(self, op: Operator, covariance: Operator, prior: Prior, shape: Shape) -> Array:
        """diag(op·Γ·opᴴ), where Γ is the `covariance` of the `prior`."""
        if min(op.shape) <= self.most_columns:
            return self.variances(op, covariance)

        def by_factors() -> Array:
            terms = [] if prior.cov is None else [self.through(op, prior.cov, shape)]
            if prior.var is not None:
                deviations = Diagonal(jnp.broadcast_to(root(prior.var), op.shape[1]))
                terms.append(self.squares(op @ deviations, shape))
            if prior.factor is not None:
                terms.append(self.squares(op @ prior.factor, prior.factor.in_shape))
            return functools.reduce(operator.add, terms or [self.squares(op, shape)])

        correlated = is_correlated(op @ covariance @ op.H, self.seed, self.dtype)
        return cond(correlated, by_factors, lambda: self.variances(op, covariance))

    def _options(self, multiple: int) -> tuple[int, rng.Seed, int, Any]:
        return multiple * (self.probes or PROBES), self.seed, self.width, self.dtype
