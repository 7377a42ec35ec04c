"""Simpler problems that serve in place of a given one. They are made here and nowhere else.

`reduced` brings offsets and pairs back to a linear problem with a target T:

- The best offset of any R is c = (T − RA)μ. With it the mean cancels from the error, and what is
  left is the same problem with a mean of zero.
- For pairs, η penalises R − P and not R. So the update sees the noise and P does not, which is the
  problem of estimating (T − PA)x, what P gets wrong, from no inverse at all.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.control import compiled
from jorim._problem.origin import FromModel
from jorim._problem.problem import Problem
from jorim.operators import Dense, Operator
from jorim.operators._structure import fastest_form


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


def with_fastest_products(problem: Problem) -> Problem:
    """The same problem, `reduced`, for work that is not differentiated."""
    return reduced(problem._replace(A=fastest_form(problem.A)))


def count_columns(problem: Problem) -> int:
    """How many columns the prior's mean and factor have together."""
    prior = problem.prior
    return (prior.mean is not None) + (0 if prior.factor is None else prior.factor.shape[1])


def without_columns(problem: Problem) -> Problem:
    """The problem with no mean and no factor, and with the default variance written out."""
    prior = problem.prior._replace(mean=None, factor=None)
    if prior.var is None and prior.cov is None:
        prior = prior._replace(var=np.ones((), problem.eta.dtype))
    return problem._replace(prior=prior)


def transposed(problem: Problem) -> Problem:
    """For the default prior and one η, the problem for Aᴴ. Its best inverse is the adjoint."""
    return problem._replace(A=problem.A.H)


def with_unit_noise_unless(condition: Array, problem: Problem) -> Problem:
    """The problem where `condition` holds; otherwise one with η = 1, whose S is invertible."""
    return problem._replace(eta=jnp.where(condition, problem.eta, 1))


def of_coefficients(problem: Problem, data: Array, images: Array) -> Problem:
    """A problem of pairs, with other matrices for A and T, all of whose rows are observed."""
    return problem._replace(A=Dense(data), target=Dense(images), observed=None, _gaps=None)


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
