"""The f of the best inverse for any set of measurements, as `importance` and `select` need it.

`_model.products` defines S, N, G and T. The best inverse is K = CS⁻¹, where C = TGAᴴ is the second
moment of the estimated quantity with the data. For pairs, η penalises R − P. That adds PN to C, and
ηⱼ²‖Pⱼ‖² to f for each measurement j that is observed, where Pⱼ is its column of P.
"""

import jax.numpy as jnp
from jax import Array

from jorim._core.control import compiled
from jorim._linalg.columns import dots
from jorim._model.products import Model
from jorim._model.reduction import for_best_inverse, reduced, without_P
from jorim._problem.problem import Problem
from jorim.operators import Dense


def count_outputs(problem: Problem) -> int:
    """How many rows the inverses of `simplified(problem)` have."""
    q = problem._inverse_shape[0]
    return min(q, problem.shape[1]) if for_best_inverse(problem).P is None else q


@compiled()
def simplified(problem: Problem) -> Problem:
    """A problem whose `bayes` has the same f for every mask, with no offset and a short target."""
    P = for_best_inverse(problem).P
    plain = reduced(without_P(problem))._replace(P=P)
    if (target := plain.target) is None:
        return plain
    if P is not None:  # pixels that no example has never add to f
        known_rows = plain._origin.known_rows
        return plain._replace(P=known_rows(P), target=known_rows(target))
    q = count_outputs(problem)
    if q == target.shape[0]:
        return plain
    # f depends on the target only by TᴴT, and on what moments leave unexplained only by its sum.
    short = Dense(jnp.linalg.qr(target._matrix(), mode="r"))
    return plain._replace(target=short, _origin=plain._origin.with_pixels(q))


def penalties_of(problem: Problem) -> Array:
    """ηⱼ²‖Pⱼ‖² for each measurement that is observed."""
    model = Model(without_P(problem))
    if problem.P is None:
        return jnp.zeros(model.m, model.real)
    columns = problem.P._matrix() * model.eta[None]
    return model.restrict(dots(columns, columns))
