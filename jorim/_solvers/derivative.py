"""The derivatives of an optimal update, by implicit differentiation (Blondel et al., 2022).

A solver works on a problem without its derivatives. Whichever method it took, its result satisfies

    FᴴX = SY,    FY = XΛ,    XᴴX = I,

with the gains on the diagonal of Λ. Let a = dFᴴ·X − dS·Y, b = dF·Y and Π = I − XXᴴ. Then

    dΛ = Re diag(Yᴴa + Xᴴb),
    S·dY − FᴴΠ·dX = a,
    dX·Λ − ΠF·dY = Πb,

apart from a rotation of the columns among themselves, which leaves XYᴴ alone. Eliminating dX leaves
the matrix S − FᴴΠF/λ for each column of dY and its gain λ. That is positive definite if the optimum
is unique, so conjugate gradients apply, with the solver's own preconditioner for S.

The derivative of f needs no solve, since f is stationary in X and Y (the envelope theorem).
`symmetric` satisfies other equations, and shares only that rule.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import is_traced
from jorim._core.control import compiled, frozen, nan_unless, without_derivatives
from jorim._core.rng import Seed
from jorim._core.tangents import tangent_of, with_tangent
from jorim._linalg.columns import divide, dots, hermitian, inner, outside
from jorim._linalg.krylov import DERIVATIVE_STEPS, implicit_solve, iterate_cg, tightest_rtol
from jorim._linalg.perturbation import rotation, tie
from jorim._model.products import Model, may_be_singular
from jorim._problem.problem import Problem
from jorim._risk.risk import risk
from jorim._risk.solution import Solution
from jorim._solvers.null_space import completed, may_move_range, range_tangent, with_ridge
from jorim.operators import Operator


class Sensitivity(NamedTuple):
    """What a solver hands on for the derivatives of its solution."""

    preconditioner: (
        Operator  # near (S + diag(null_level))⁻¹, or the pseudoinverse of S without `null_level`
    )
    rtol: Any  # for the linear solve
    seed: Seed  # of the probes behind f
    null_level: Array | None = None  # the diagonal below which an iterative solver counts S as zero


def differentiable(
    problem: Problem, solution: Solution, sensitivity: Sensitivity, probes: int | None
) -> Solution:
    """`solution`, unchanged, with its derivatives with respect to `problem`."""
    if not is_traced(problem):
        return solution
    arguments = problem, sensitivity, solution.next_gain, solution.unique
    factors = solution.X, solution.Y, solution.gains
    X, Y, gains = with_tangent(_factors_tangent, factors, arguments, may_be_singular(problem))
    solution = dataclasses.replace(solution, X=X, Y=Y, gains=gains)
    return with_stationary_risk(problem, solution, sensitivity.seed, probes)


def with_stationary_risk(
    problem: Problem, solution: Solution, seed: Seed, probes: int | None
) -> Solution:
    """`solution` with the derivatives of `f`, and NaN for those of the solver's own estimates."""
    if not is_traced(problem):
        return solution
    f = with_tangent(_risk_tangent, solution.f, (problem, solution.X, solution.Y, seed), probes)
    estimates = {name: getattr(solution, name) for name in ("f_error", "next_gain", "excess")}
    return dataclasses.replace(solution, f=f, **without_derivatives(estimates, problem))


def _risk_tangent(probes: int | None, f: Array, arguments: Any, tangents: Any) -> Array:
    problem, X, Y, seed = arguments
    return tangent_of(lambda moved: risk(moved, X, Y, probes, seed)[0], problem, tangents[0])


def _factors_tangent(allow_singular: bool, factors: Any, arguments: Any, tangents: Any) -> Any:
    """dX, dY and dΛ. If S may be singular, `null_space` explains C and the ridge."""
    (X, Y, gains), (problem, sensitivity, next_gain, unique) = factors, arguments
    preconditioner, rtol, _, null_level = frozen(sensitivity)
    C = ridge = None
    if allow_singular and null_level is None:
        C = range_tangent(problem, tangents[0], Y, preconditioner, rtol)
    elif allow_singular and may_move_range(tangents[0]):
        correction, ridge, rtol = with_ridge(
            *frozen((problem, X, Y)), null_level, preconditioner, rtol
        )
        Y = Y + correction
    a, b, dgains = _residual_tangents(problem, X, Y, tangents[0], C)
    dX, dY = _solve_for_factors(
        problem, (X, Y, gains), a, b, next_gain, unique, preconditioner, rtol, ridge
    )
    return dX, completed(dY, C, problem, preconditioner, ridge) if allow_singular else dY, dgains


@compiled()
def _residual_tangents(
    problem: Problem, X: Array, Y: Array, tangents: Problem, C: Array | None
) -> tuple[Array, Array, Array]:
    """a, b and dΛ: the tangents of FᴴX − SY, FY and the gains, while Y moves only by C."""

    def residuals(moved: tuple[Problem, Array]) -> tuple[Array, Array]:
        model, Y = Model(moved[0]), moved[1]
        return model.residual(model.error_along(X, Y)), model.S_and_F(Y)[1]

    a, b = tangent_of(residuals, (problem, Y), (tangents, C))
    return a, b, dots(Y, a) + dots(X, b)


@compiled()
def _solve_for_factors(
    problem: Problem,
    factors: tuple[Array, Array, Array],
    a: Array,
    b: Array,
    next_gain: Array,
    unique: Array,
    preconditioner: Operator,
    rtol: Any,
    ridge: Array | None,
) -> tuple[Array, Array]:
    """dX and dY, from the equations at the top of this module, with S + diag(ridge) for S."""
    X, Y, gains = factors
    # A column whose gain ties with the next has no derivative. Its x is held fixed, as if unused.
    tied = ~unique & (gains - next_gain <= tie(gains.dtype) * gains)
    free = (~tied & (gains != 0))[None]
    system = _System(problem, X, free, jnp.where(free, gains[None], 1), ridge)

    def solve(rhs: Array) -> Array:
        solution, failed = frozen(system).solve(rhs, preconditioner, rtol)
        # At a tie there is no derivative to miss. Elsewhere a failure must not pass for one.
        return nan_unless(~(failed & unique)[None], solution)

    Xb = inner(X, b)
    rhs = jnp.vstack([a, jnp.where(free, b - X @ Xb, 0)])
    dY, dX = jnp.split(implicit_solve(system.multiply, solve, rhs), [len(Y)])
    omega = rotation(hermitian(inner(Y, a) + Xb), gains)
    return dX + X @ omega, dY + Y @ omega


class _System(NamedTuple):
    """The Hermitian system for dY and dX, which are stacked in that order."""

    problem: Problem
    X: Array
    free: Array  # 1 × rank: which columns of X may move
    gains: Array  # 1 × rank, with 1 for the others
    ridge: Array | None

    def S_and_F(self, model: Model, dY: Array) -> tuple[Array, Array]:
        SdY, FdY = model.S_and_F(dY)
        return SdY if self.ridge is None else SdY + self.ridge[:, None] * dY, FdY

    def project(self, Z: Array) -> Array:
        """ΠZ, in the free columns."""
        return jnp.where(self.free, outside(self.X, Z), 0)

    def multiply(self, stacked: Array) -> Array:
        model = Model(self.problem)
        dY, dX = jnp.split(stacked, [model.m])
        SdY, FdY = self.S_and_F(model, dY)
        return jnp.vstack([SdY - model.Fh(self.project(dX)), dX * self.gains - self.project(FdY)])

    def solve(self, rhs: Array, preconditioner: Operator, rtol: Any) -> tuple[Array, Array]:
        """The solution for `rhs` = (a, b), and which of its columns have not converged.

        It starts from dY = 0 and dX = bΛ⁻¹, and every step keeps the second equation satisfied.
        """
        model = Model(self.problem)
        scale = jnp.max(jnp.abs(rhs), axis=0)[None]  # the squares of a tiny cotangent underflow
        a, b = jnp.split(divide(rhs, scale), [model.m])

        def advance(dY: Array, first: Array) -> tuple[Array, Array]:
            SdY, FdY = self.S_and_F(model, dY)
            dX = self.project(jnp.where(first, b, FdY)) / self.gains
            return jnp.vstack([dY, jnp.where(first, b / self.gains, dX)]), SdY - model.Fh(dX)

        zero, rtol = jnp.zeros_like(rhs), jnp.maximum(rtol, tightest_rtol(rhs.dtype))
        end = iterate_cg(advance, preconditioner.__matmul__, zero, a, rtol, DERIVATIVE_STEPS)
        return end.solution * scale, ~end.converged
