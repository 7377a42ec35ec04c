"""Which method inverts S, for each use. Work is in the units of `Costs`.

Derivatives take no choice of their own: they use the S⁻¹ that their solver has set up.
"""

import math

import jax
import numpy as np

from jorim._core.arrays import epsilon, is_traced
from jorim._core.control import frozen, is_within_jit
from jorim._core.memory import MAX_BYTES, memory_limit, require_memory
from jorim._covariance.base import Method
from jorim._covariance.corrected_filter import CorrectedFilter, corrected_filter
from jorim._covariance.dense import Factorized
from jorim._covariance.entrywise import Entrywise, EntrywiseInverse, count_zero_eta, singular_error
from jorim._covariance.nystrom import Sketched
from jorim._model.costs import Costs
from jorim._model.products import may_be_singular
from jorim._problem.problem import Problem

# An easy iteration takes this many steps, and this much work beside its products. With these two,
# the methods change places where their times cross: see the page on performance.
_USUAL_STEPS = 3
_LOOP_OVERHEAD = 1e8

_SLOW_STEPS = 1000
"""A blur that is slow with the plain filter takes about this many steps, or more."""

_DENSE_UP_TO = 2048
"""A factorisation of this width takes about a second, as compiling an inner solve does."""

_INNER_PRODUCTS = 300
"""A plain inner solve for a blur takes as long as this many products with the blur."""

_PRODUCTS = 500
"""Set-up may take as long as this many products by a plain inner solve. `solve` makes as many."""

_TRACED_PRODUCTS = 20
"""The same under `jit` or `grad`, where every call pays for it again."""

_STEPS_PER_ROOT = 30
"""Conjugate gradients take about 5√cond(S) steps. One column costs as much as six in a block."""

_ALWAYS_DENSE = 256
"""Up to this many measurements a dense S⁻¹ takes at most 1 MiB, and its rows need no product."""

_LEAST_SAVING = 4
"""The low-rank form loses digits at a measurement that no other resembles, so it must save this."""

HARMLESS_ROUNDING = 1e-3
"""Below this estimate of eps·cond(S), an inner solve has rounding errors far under 1 %."""


def for_update(problem: Problem, step: float, matrix_free: bool) -> Method:
    """For `solve`, whose iteration takes the work `step` each time.

    A direct call can change its method later: see `for_slow_update`. A traced one cannot, so it
    corrects the filter at once where that is usually needed: for edges and dead pixels together.
    """
    costs = Costs(problem)
    dense, sketched = Factorized(costs), Sketched(costs)
    iteration = sketched.work + _USUAL_STEPS * step + _LOOP_OVERHEAD
    if not matrix_free and dense.fits(MAX_BYTES) and dense.work <= iteration:
        return dense
    if is_within_jit() or is_traced(frozen(problem)):
        corrected = for_slow_update(problem, step)
        if corrected is not None and 0 < len(corrected.layout.edge) < len(corrected.layout.wrong):
            return corrected
    return sketched


def for_slow_update(problem: Problem, step: float) -> CorrectedFilter | None:
    """What is better than the Nyström preconditioner, if that should turn out to be slow."""
    if is_traced((problem.A, problem.observed)):
        return None
    corrected = corrected_filter(problem, MAX_BYTES)
    if corrected is None or not len(corrected.layout.wrong):
        return None
    if not is_traced(problem.eta) and may_be_singular(problem):  # the filter needs noise
        return None
    return corrected if corrected.work <= _SLOW_STEPS * step else None


def for_products(problem: Problem, max_bytes: float) -> Method:
    """For `bayes` and `tikhonov`, whose result is applied to data.

    It is dense if that fits, and is quick to find or no larger than A or the corrected filter.
    """
    costs, (m, n), dtype = Costs(problem), problem.shape, problem.dtype
    dense, corrected = Factorized(costs), corrected_filter(problem, max_bytes)
    products = _TRACED_PRODUCTS if is_traced(problem) else _PRODUCTS
    if corrected is not None and corrected.work > products * _INNER_PRODUCTS * costs.A:
        corrected = None
    small = costs.basis_width <= _DENSE_UP_TO or costs.is_dense
    small |= corrected is not None and corrected.layout.bytes_kept(dtype) > m * n * dtype.itemsize
    return dense if small and dense.fits(max_bytes) else corrected or Sketched(costs)


def iterative_up_to(problem: Problem) -> float | None:
    """The cond(S) up to which conjugate gradients should take the place of a factorisation.

    A traced problem is factorised anew in every call, perhaps for a single product. The limit is
    None for a stored matrix, and if the factorisation is too quick to compile anything beside it.
    """
    costs, held = Costs(problem), sum(map(np.size, jax.tree.leaves(problem.A)))
    if not is_traced(problem) or held >= math.prod(problem.shape):
        return None
    as_quick = (max(Factorized(costs).work - _LOOP_OVERHEAD, 0) / (_STEPS_PER_ROOT * costs.S)) ** 2
    return min(as_quick, HARMLESS_ROUNDING / epsilon(problem.dtype)) if as_quick > 1 else None


def entrywise_inverse(
    problem: Problem, what: str, max_bytes: float, other_bytes: int = 0
) -> EntrywiseInverse:
    """For `sensors`, which read entries of S⁻¹: dense, or a diagonal less a low-rank matrix.

    `what` names the caller in messages. It needs `other_bytes` of the limit `max_bytes` for itself.
    """
    (m, n), zeros = problem.shape, count_zero_eta(problem)
    if zeros > n and problem.noise_cov is None:
        raise singular_error(what, problem)
    dense, low_rank = (Entrywise(form).peak_bytes(problem) for form in (False, True))
    pays = m > max(_ALWAYS_DENSE, _LEAST_SAVING * n)
    pays |= dense + other_bytes > memory_limit(max_bytes)
    method = Entrywise(pays and low_rank < dense and not zeros and problem.noise_cov is None)
    needed = method.peak_bytes(problem) + other_bytes
    advice = "Use fewer measurements or smaller groups"
    require_memory(needed, max_bytes, f"{what} for {m:,} measurements", advice)
    return method.inverse(problem, what)
