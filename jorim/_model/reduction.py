"""Simpler problems that serve in place of a given one. They are made here and nowhere else.

`reduced` brings offsets and pairs back to a linear problem with a target T:

- The best offset of any R is c = (T − RA)μ. With it the mean cancels from the error, and what is
  left is the same problem with a mean of zero.
- For pairs, η penalises R − P and not R. So the update sees the noise and P does not, which is the
  problem of estimating (T − PA)ξ, what P gets wrong, from no inverse at all.
"""

import jax.numpy as jnp
from jax import Array

from jorim._core.control import compiled
from jorim._problem.origin import FromModel
from jorim._problem.problem import Problem
from jorim.operators import Dense, Operator


def reduced(problem: Problem) -> Problem:
    """A problem with the same f for every update, which is not affine, and has no P if of pairs."""
    if problem._origin.has_examples and (problem.affine or problem.P is not None):
        data, misfit = _data_and_misfit(problem)
        return problem._replace(A=data, target=misfit, P=None, affine=False)
    if problem.affine:
        return problem._replace(prior=problem.prior._replace(mean=None), affine=False)
    return problem


def without_P(problem: Problem) -> Problem:
    """The same data and target, with no inverse in use."""
    return problem._replace(P=None)


def about_mean(problem: Problem) -> Problem:
    """The problem for the deviations from the mean, which is the affine one."""
    return problem._replace(affine=True)


def for_best_inverse(problem: Problem) -> Problem:
    """The problem with only as much of P as the best inverse of any rank depends on."""
    return problem._replace(P=problem._origin.reference(problem.P))


def data_model(problem: Problem) -> Problem:
    """A model with the same S, and with no P, target or offset. Its best inverse is GAᴴS⁻¹."""
    return reduced(without_P(problem))._replace(target=None, _origin=FromModel())


@compiled()
def _data_and_misfit(problem: Problem) -> tuple[Operator, Operator]:
    """A and T − PA, multiplied out so that P is applied once, and centred if there is an offset."""
    assert problem.target is not None
    data, misfit = problem.A._matrix(), problem.target._matrix()
    if problem.affine:
        data, misfit = map(problem._origin.centred, (data, misfit))
    if problem.P is not None:
        misfit -= problem.P @ observed_rows(problem, data)
    count = problem.shape[1]
    return (
        Dense(data).reshape(count, problem.A.out_shape),
        Dense(misfit).reshape(count, problem.target.out_shape),
    )


def observed_rows(problem: Problem, block: Array) -> Array:
    return block if problem.observed is None else jnp.where(problem.observed[:, None], block, 0)
