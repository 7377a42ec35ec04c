"""Handing over from the block iteration to the closed form, derivatives included."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jorim._core.arrays import is_traced
from jorim._core.control import when
from jorim._model.problem import Problem
from jorim._model.products import Model
from jorim._model.solution import Solution
from jorim._model.status import Status
from jorim._solvers.closed_form import dense_solution, exact_inverse
from jorim._solvers.confirm import confirmed
from jorim._solvers.derivative import Sensitivity
from jorim._solvers.stopping import Target
from jorim.operators import Operator


def fall_back(
    problem: Problem,
    solution: Solution,
    sensitivity: Sensitivity,
    target: Target,
    probes: int | None,
) -> tuple[Solution, Sensitivity]:
    """The closed form, if the iteration gave up on a problem that is sound."""
    rank, seed = solution.X.shape[1], sensitivity.seed

    def status_of(solution: Solution) -> Any:
        return solution.status if is_traced(solution) else int(solution.status)

    def confirm() -> Solution:
        return confirmed(problem, solution, target.accuracy, probes, seed)

    def redo() -> Solution:
        exact = dense_solution(problem, rank, target.tol, probes, seed, target.accuracy)
        return dataclasses.replace(exact, iterations=solution.iterations)

    first = status_of(solution)
    undecided = (first == Status.CONVERGED.value) | (first == Status.NOT_FINITE.value)
    checked = when(undecided, confirm, solution)
    status = status_of(checked)
    # The iteration also takes an S that is singular to rounding for an invalid covariance.
    gave_up = (status != Status.CONVERGED.value) & (status <= Status.INVALID_COVARIANCE.value)
    either = Partial(_either, gave_up, sensitivity.preconditioner)
    return when(gave_up, redo, checked), sensitivity._replace(preconditioner=either)


def _either(exact: Array, otherwise: Any, model: Model) -> Operator:
    def factorize() -> Operator:
        return exact_inverse(model)

    unused = jax.tree.map(jnp.zeros_like, jax.eval_shape(factorize))
    return _Switch(exact, when(exact, factorize, unused), otherwise(model))


class _Switch(Operator):
    """One of two Hermitian operators, at the cost of that one."""

    def __init__(self, condition: Array, first: Operator, second: Operator) -> None:
        super().__init__(first.in_shape, first.out_shape)
        self.condition, self.first, self.second = condition, first, second

    def forward(self, X: Array) -> Array:
        return when(self.condition, lambda: self.first @ X, self.second @ X)
