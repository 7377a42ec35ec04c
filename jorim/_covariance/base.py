"""What every method for S⁻¹ offers. `_model.products` defines S, the data's second moment."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.typing import ScalarLike
from jorim._problem.problem import Problem
from jorim.operators import Operator


class Preconditioner(NamedTuple):
    """L·core·Lᴴ ≈ S⁻¹.

    S⁻¹ is at most `condition` times it. That is infinite if no bound is known, and None if not even
    its scale or its definiteness can be relied on, as for a user's preconditioner.
    """

    core: Operator
    condition: ScalarLike | None
    L: Operator | None = None  # None for the identity
    null_level: Array | None = None  # it approximates (S + diag(null_level))⁻¹: see `Whitening`

    @property
    def operator(self) -> Operator:
        return self.core if self.L is None else self.L @ self.core @ self.L.H

    @property
    def is_exact(self) -> bool:
        """Whether it is known to be S⁻¹ before any program runs."""
        return isinstance(self.condition, float) and self.condition == 1

    def rtol(self, accuracy: ScalarLike = 1) -> Array:
        """The tolerance for a preconditioned solve that is to leave a tenth of √accuracy.

        A bound on the condition number is seldom sharp above 10⁴, so it is capped there.
        """
        condition = jnp.inf if self.condition is None else self.condition
        return 0.1 * jnp.sqrt(accuracy / jnp.minimum(condition, 1e4))


class Method(abc.ABC):
    """A way to invert S, planned from a problem's structure before anything is computed."""

    factorizes: ClassVar[bool] = False  # whether callers can use `dense.factorize` in its place
    prefers_no_columns: ClassVar[bool] = False  # whether they should use `columns` themselves

    @property
    @abc.abstractmethod
    def work(self) -> float:
        """Of the set-up, in the units of `Costs`."""

    @abc.abstractmethod
    def inverse(self, problem: Problem) -> Preconditioner:
        """S⁻¹ on the observed measurements, and how far it is from exact."""

    def for_lobpcg(self, problem: Problem) -> Preconditioner | None:
        """The same, or None if LOBPCG is to build the preconditioner as it runs."""
        return self.inverse(problem)
