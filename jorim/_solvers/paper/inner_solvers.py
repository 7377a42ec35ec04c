"""Solvers for the y of an alternating step: Sy = Fᴴx, or the least squares problem behind it.

That problem is to minimise wᴴGw + uᴴNu, the expected squared error along x, where u = Pᴴx + y and
w = Tᴴx − Aᴴu. `_model.products` defines the symbols.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import as_count
from jorim._core.control import while_loop
from jorim._core.memory import MAX_BYTES
from jorim._covariance.base import Preconditioner
from jorim._covariance.dense import Factorized
from jorim._linalg.bidiagonal import Products, lsqr
from jorim._linalg.columns import divide, dots, root
from jorim._linalg.krylov import conjugate_gradients
from jorim._model.products import Error, Model
from jorim._problem.problem import Problem
from jorim._solvers.closed_form import require_dense_memory
from jorim.operators._algebra import Builtin


class InnerSolver:
    """The base of the inner solvers. Each prepares once, and then corrects y in every step."""

    def _check(self, problem: Problem) -> None:
        """Refuse a problem that this solver cannot take."""

    def _prepare(self, model: Model, shared: Preconditioner) -> Preconditioner:
        return shared

    def _correct(
        self, model: Model, preconditioner: Preconditioner, error: Error, rtol: Array
    ) -> Array:
        """The change of y that minimises `error`, to `rtol` of its present residual."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class _Iterative(InnerSolver):
    max_iterations: int = 200

    def __post_init__(self) -> None:
        as_count(self.max_iterations, "max_iterations", least=1)


class LSQR(_Iterative):
    """Preconditioned LSQR (Paige and Saunders, 1982), as the inner solver of `rank_update`.

    It solves the least squares problem of Chung and Chung (2016). It works in the inner product
    that the prior's second moment and the noise covariance define, so it needs no factor of either.

    Args:
        max_iterations: a positive int, the limit for each solve.

    Raises:
        TypeError: if `max_iterations` is not an int.
        ValueError: if it is less than 1.

    Example:
        Run the paper's algorithm with the inner solver that the paper uses.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> solution = jorim.rank_update(problem, 8, inner=jorim.LSQR())
        >>> print(f"f = {solution.f:.2f}")
        f = 0.44

    See Also:
        `rank_update` takes it as `inner`.
        `CG`, `LBFGS` and `Cholesky` are the other inner solvers.
    """

    def _correct(
        self, model: Model, preconditioner: Preconditioner, error: Error, rtol: Array
    ) -> Array:
        def norm(error: Error) -> Array:
            return root(error.variances)

        A = Products(model.effect, model.residual, norm, preconditioner.operator.__matmul__)
        return lsqr(A, error, rtol, self.max_iterations)


class CG(_Iterative):
    """Preconditioned conjugate gradients, as the inner solver of `rank_update`.

    It solves Sy = Fᴴx, where S is the data's second moment, and F the cross moment of the error of
    P with the data.

    Args:
        max_iterations: a positive int, the limit for each solve.

    Raises:
        TypeError: if `max_iterations` is not an int.
        ValueError: if it is less than 1.

    Example:
        Run the paper's algorithm with at most 200 steps of conjugate gradients in each solve.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> solution = jorim.rank_update(problem, 8, inner=jorim.CG(max_iterations=200))
        >>> print(f"f = {solution.f:.2f}")
        f = 0.44

    See Also:
        `rank_update` takes it as `inner`.
        `LSQR`, `LBFGS` and `Cholesky` are the other inner solvers.
    """

    def _correct(
        self, model: Model, preconditioner: Preconditioner, error: Error, rtol: Array
    ) -> Array:
        rhs, precondition = model.residual(error), preconditioner.operator.__matmul__
        return conjugate_gradients(
            model.S.__matmul__, precondition, rhs, rtol, self.max_iterations
        ).solution


class _Factor(Builtin):
    """L with LLᴴ = `inverse`, a `NystromInverse`."""

    def __init__(self, inverse: Any) -> None:
        super().__init__(inverse.in_shape, inverse.out_shape)
        self.inverse = inverse

    def forward(self, X: Array) -> Array:
        return self.inverse.substitute(X, forward=False, backward=True)

    def adjoint(self, Y: Array) -> Array:
        return self.inverse.substitute(Y, forward=True, backward=False)


@dataclasses.dataclass(frozen=True)
class LBFGS(_Iterative):
    """The limited-memory BFGS method of optax, as the inner solver of `rank_update`.

    It minimises ½yᴴSy − Re yᴴFᴴx, with S and F as for `CG`. It works on z, where y = Lz and LLᴴ is
    the preconditioner. The function is quadratic, so the line search is exact and costs one
    product.

    Args:
        max_iterations: a positive int, the limit for each solve.
        memory_size: a positive int, how many past steps approximate the Hessian.

    Raises:
        TypeError: if an argument is not an int.
        ValueError: if an argument is less than 1.

    Example:
        Run the paper's algorithm with a quasi-Newton method that remembers five steps.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> solution = jorim.rank_update(problem, 8, inner=jorim.LBFGS(memory_size=5))
        >>> print(f"f = {solution.f:.2f}")
        f = 0.44

    See Also:
        `rank_update` takes it as `inner`.
        `LSQR`, `CG` and `Cholesky` are the other inner solvers.
    """

    memory_size: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.memory_size, "memory_size", least=1)

    def _correct(
        self, model: Model, preconditioner: Preconditioner, error: Error, rtol: Array
    ) -> Array:
        assert preconditioner.L is not None
        L = preconditioner.L @ _Factor(preconditioner.core)
        import optax

        optimizer = optax.lbfgs(memory_size=self.memory_size, linesearch=None)
        rhs = L.H @ model.residual(error)
        size = jnp.linalg.norm(rhs)

        def step(state: tuple[Array, Array, Any, Array]) -> tuple[Array, Array, Any, Array]:
            z, gradient, memory, steps = state
            direction, memory = optimizer.update(gradient, memory, z)
            image = L.H @ (model.S @ (L @ direction))
            length = -divide(dots(gradient, direction), dots(direction, image))[0]
            return z + length * direction, gradient + length * image, memory, steps + 1

        def unfinished(state: tuple[Array, Array, Any, Array]) -> Array:
            return (jnp.linalg.norm(state[1]) > rtol) & (state[3] < self.max_iterations)

        z = jnp.zeros_like(rhs)
        start = (z, -divide(rhs, size), optimizer.init(z), jnp.int32(0))
        return L @ (size * while_loop(unfinished, step, start)[0])


@dataclasses.dataclass(frozen=True)
class Cholesky(InnerSolver):
    """A direct inner solver for `rank_update`.

    It factorises the data's second moment S once, so it needs the memory of a dense matrix.

    Args:
        max_bytes: a number, the most memory for the factorisation. `rank_update` raises an error
            if it would take more.

    Example:
        Run the paper's algorithm with exact inner solves, which suits a small problem.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> solution = jorim.rank_update(problem, 8, inner=jorim.Cholesky())
        >>> print(f"f = {solution.f:.2f}")
        f = 0.44

    See Also:
        `rank_update` takes it as `inner`.
        `LSQR`, `CG` and `LBFGS` are the matrix-free inner solvers.
    """

    max_bytes: float = MAX_BYTES

    def _check(self, problem: Problem) -> None:
        require_dense_memory(problem, self.max_bytes, "inner=Cholesky()")

    def _prepare(self, model: Model, shared: Preconditioner) -> Preconditioner:
        return Factorized(model.costs).inverse(model.problem)

    def _correct(
        self, model: Model, preconditioner: Preconditioner, error: Error, rtol: Array
    ) -> Array:
        return preconditioner.operator @ model.residual(error)
