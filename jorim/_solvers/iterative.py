"""The iterative path of `solve`: LOBPCG as one compiled program."""

from jax import Array

from jorim._core.control import compiled
from jorim._core.rng import Seed
from jorim._covariance.base import Preconditioner
from jorim._model.cosine_basis import cheapest_model
from jorim._model.costs import Costs
from jorim._model.products import Model
from jorim._problem.problem import Problem
from jorim._risk.solution import Solution
from jorim._solvers.convergence import Tolerances
from jorim._solvers.derivative import Sensitivity
from jorim._solvers.lobpcg.iteration import block_size, lobpcg
from jorim._solvers.lobpcg.state import Options


def step_work(problem: Problem, rank: int) -> float:
    """Of one iteration, in the units of `Costs`."""
    costs = Costs(problem)
    return costs.step(block_size(costs, rank))


@compiled("options", iterative=True)
def iterative_solution(
    problem: Problem,
    seed: Seed,
    start: Array | None,
    preconditioner: Preconditioner | None,
    options: Options,
    tolerances: Tolerances,
) -> tuple[Solution, Sensitivity]:
    """For arguments without derivatives. By default the preconditioner is Nyström's."""
    model = cheapest_model(problem) if preconditioner is None else Model(problem)
    start = None if start is None else model.usable(start)
    solution, *_, used = lobpcg(model, options, tolerances, seed, start, preconditioner)
    sensitivity = Sensitivity(
        model.out_of_basis(used.operator), used.rtol(tolerances.accuracy), seed, used.null_level
    )
    return solution, sensitivity
