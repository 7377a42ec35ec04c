"""Which method inverts S, for each use. Work is in the units of `Costs`.

Derivatives take no choice of their own: they use the S⁻¹ that their solver has set up.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jorim._core.arrays import epsilon, is_sharded, is_single, is_traced
from jorim._core.memory import MAX_BYTES, memory_limit, require_memory
from jorim._covariance.base import Method
from jorim._covariance.columns import has_few_columns
from jorim._covariance.condition import condition_with_nystrom, spectral_range
from jorim._covariance.corrected_filter import corrected_filter, is_rough
from jorim._covariance.dense import Factorized
from jorim._covariance.entrywise import Entrywise, EntrywiseInverse, count_zero_eta, singular_error
from jorim._covariance.nystrom import Sketched
from jorim._covariance.sparse_factor import sparse_factor
from jorim._model.costs import Costs
from jorim._model.locations import local_grid
from jorim._model.products import may_be_singular
from jorim._problem.problem import Problem
from jorim._problem.status import Status
from jorim.operators._structure import blur_shapes

# An easy iteration takes this many steps, and this much work beside its products. With these two,
# the methods change places where their times cross: see the page on performance.
_USUAL_STEPS = 3
_LOOP_OVERHEAD = 1e8

_PRICE_OF_PRECISION = 10
"""In float32 a mean makes LOBPCG slow or imprecise. The closed form may cost this much more."""

_NARROW_FIRST_FROM = 512
"""Past this m, filling the widest sketch of a dense A with zeros takes a fifth of an easy solve."""

_PLAIN_STEPS = 30
"""Easy blurs converge in fewer with the Nyström preconditioner."""

_BETTER_STEPS = 120
"""A better preconditioner needs about 20. If it takes this many, it does not suit the problem."""

_CHANGE_OF_METHOD = 4e11
"""Twice the work that could be done while another method and its iteration are compiled."""

_SKETCH_SUFFICES = 3000
"""Up to this m, a complete Nyström sketch, which is exact, takes about a second."""

_SLOW_CONDITION = 5e3
"""From this cond(S) on, most blurs take √cond(S) steps or more with the plain filter."""

_SLOW_PRODUCTS = 300
"""From this cond(S) on, conjugate gradients take a few times the steps of a sparse factor."""

_MOST_PER_PIXEL = 4
"""With more measurements than this for each pixel, a tile's neighbours cover too few pixels."""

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


class Request(NamedTuple):
    """What the choice needs to know about a call of `solve`."""

    step: float  # the work of one iteration
    max_iterations: int
    matrix_free: bool
    is_direct: bool  # whether it can read a status, and so make a second attempt


class Attempt(NamedTuple):
    """One run of the closed form or of LOBPCG."""

    method: Method
    steps: int = 0  # the limit for LOBPCG
    after: tuple[Status, ...] = ()  # the statuses of the result so far that call for it
    must_converge: bool = False  # or else that result is kept
    growing: bool = True  # whether a Nyström sketch may grow


def for_update(problem: Problem, request: Request) -> list[Attempt]:
    """The attempts of `solve`. It always makes the first."""
    costs = Costs(problem)
    dense, sketched = Factorized(costs), Sketched(costs)
    allowed = not request.matrix_free and dense.fits(MAX_BYTES)
    iteration = sketched.work + _USUAL_STEPS * request.step + _LOOP_OVERHEAD
    if allowed and dense.work <= iteration:
        return [Attempt(dense)]
    for_precision: dict[str, Any] = {"after": (Status.PRECISION,), "must_converge": True}
    large_mean = is_single(problem.dtype) and problem.prior.mean is not None and not problem.affine
    if allowed and large_mean and dense.work <= _PRICE_OF_PRECISION * iteration:
        attempts = [Attempt(dense), Attempt(sketched, request.max_iterations, **for_precision)]
    else:
        attempts = _iterations(problem, request)
        if allowed and costs.basis_width <= _DENSE_UP_TO:
            attempts.append(Attempt(dense, **for_precision))
    return attempts if request.is_direct else attempts[:1]


def for_given_preconditioner(problem: Problem, request: Request) -> list[Attempt]:
    """The one attempt of `solve` if the user's preconditioner takes the place of the method's."""
    return [Attempt(Sketched(Costs(problem)), request.max_iterations)]


def _iterations(problem: Problem, request: Request) -> list[Attempt]:
    """LOBPCG with the Nyström preconditioner, and with a better one where that is slow.

    Each method compiles a program of its own. So the better one comes first if it is likely to be
    needed, and otherwise only once the iterations have taken longer than changing to it would.
    """
    costs, limit = Costs(problem), request.max_iterations
    plain = Attempt(Sketched(costs), limit, after=(Status.MAX_ITERATIONS,))
    better, is_likely = _better_than_nystrom(problem, request)
    if better is None:
        if not request.is_direct or not costs.is_dense or costs.m <= _NARROW_FIRST_FROM:
            return [plain]
        half_of_closed_form = int(costs.closed_form / request.step) // 2
        return [Attempt(plain.method, min(limit, half_of_closed_form), growing=False), plain]
    if not request.is_direct:
        return [Attempt(better, limit) if is_likely else plain]
    if limit <= _PLAIN_STEPS:
        return [plain]
    failures = Status.MAX_ITERATIONS, Status.PRECISION
    quick = Attempt(better, min(limit, _BETTER_STEPS), failures, must_converge=True)
    if is_likely:
        return [quick, plain._replace(after=(*failures, Status.NOT_FINITE))]
    steps = max(_PLAIN_STEPS, int((_CHANGE_OF_METHOD + better.work) / request.step))
    return [plain, quick] if steps >= limit else [Attempt(plain.method, steps), quick, plain]


def _better_than_nystrom(problem: Problem, request: Request) -> tuple[Method | None, bool]:
    """A method for a problem that may be slow without it, and whether that is likely."""
    if not is_traced(problem.eta) and may_be_singular(problem):  # these methods need noise
        return None, False
    known = not is_traced((problem.A, problem.observed))
    corrected = corrected_filter(problem, MAX_BYTES) if known else None
    if corrected is not None and not corrected.work:  # the plain filter is the same
        return None, False
    if corrected is None or corrected.work > _SLOW_STEPS * request.step:
        if problem.shape[0] <= _SKETCH_SUFFICES:
            return None, False
        return _sparse_factor(problem, MAX_BYTES, request.step, _SLOW_CONDITION), True
    edge, wrong = len(corrected.layout.edge), len(corrected.layout.wrong)
    if not request.is_direct:  # it has no second attempt
        return corrected, 0 < edge < wrong
    least, greatest = spectral_range(problem, white=True)
    condition = greatest / least
    is_slow = condition > _SLOW_CONDITION and condition**0.5 * request.step > corrected.work
    return corrected, is_slow and problem.shape[0] > _SKETCH_SUFFICES


def _sparse_factor(
    problem: Problem, max_bytes: float, step: float, least_condition: float
) -> Method | None:
    """The method, if it costs less than √cond(S) times the work `step`. Cheap tests come first."""
    (m, n), noiseless = problem.shape, not is_traced(problem.eta) and may_be_singular(problem)
    if noiseless or is_sharded(problem) or m > _MOST_PER_PIXEL * n or not has_few_columns(problem):
        return None
    if (grid := local_grid(problem)) is None:
        return None
    condition = condition_with_nystrom(problem)
    if condition is not None and not condition > least_condition:
        return None
    steps = _SLOW_STEPS if condition is None else min(condition**0.5, _SLOW_STEPS)
    method = sparse_factor(problem, grid, max_bytes)
    return method if method is not None and method.work <= steps * step else None


def for_products(problem: Problem, max_bytes: float) -> Method:
    """For `bayes` and `tikhonov`, whose result is applied to data."""
    costs, method = Costs(problem), _nearly_exact(problem, max_bytes)
    if method is not None and (method.factorizes or not is_rough(problem)):
        return method
    step = costs.S * (_TRACED_PRODUCTS if is_traced(problem) else _PRODUCTS)
    return _sparse_factor(problem, max_bytes, step, _SLOW_PRODUCTS) or method or Sketched(costs)


def _nearly_exact(problem: Problem, max_bytes: float) -> Method | None:
    """Dense if that fits, and is quick to find or no larger than A or the corrected filter."""
    costs, (m, n), dtype = Costs(problem), problem.shape, problem.dtype
    dense, corrected = Factorized(costs), corrected_filter(problem, max_bytes)
    products = _TRACED_PRODUCTS if is_traced(problem) else _PRODUCTS
    if corrected is not None and corrected.work > products * _INNER_PRODUCTS * costs.A:
        corrected = None
    # A blur with many PSFs can be as costly to apply as a dense matrix, but is far smaller.
    small = costs.basis_width <= _DENSE_UP_TO or (costs.is_dense and not blur_shapes(problem.A))
    small |= corrected is not None and corrected.layout.bytes_kept(dtype) > m * n * dtype.itemsize
    return dense if small and dense.fits(max_bytes) else corrected


def for_normal_equations(problem: Problem, max_bytes: float) -> Method | None:
    """For `tikhonov`: a method for AᴴA + η²I, if that is smaller than S and none is exact for S."""
    (m, n), costs = problem.shape, Costs(problem)
    if problem.eta.ndim or m <= n or _nearly_exact(problem, max_bytes) is not None:
        return None
    return Sketched(costs)


def iterative_up_to(problem: Problem) -> float | None:
    """The cond(S) up to which conjugate gradients should take the place of a factorisation.

    A traced problem is factorised again in every call, perhaps for a single product. The limit is
    None for a stored matrix, and if the factorisation is too quick to compile anything beside it.
    """
    costs, held = Costs(problem), sum(map(np.size, jax.tree.leaves(problem.A)))
    if not is_traced(problem) or held >= math.prod(problem.shape):
        return None
    as_quick = (max(Factorized(costs).work - _LOOP_OVERHEAD, 0) / (_STEPS_PER_ROOT * costs.S)) ** 2
    return min(as_quick, HARMLESS_ROUNDING / epsilon(problem.dtype)) if as_quick > 1 else None


def entrywise_inverse(
    problem: Problem, what: str, max_bytes: float, other_bytes: int = 0, *, projected: bool = False
) -> EntrywiseInverse:
    """For `sensors`, which read entries of S⁻¹: dense, or a diagonal less a low-rank matrix.

    `what` names the caller in messages. It needs `other_bytes` of the limit `max_bytes` for itself.
    With `projected`, S may be singular in the way that an average reference makes it.
    """
    (m, n), zeros = problem.shape, count_zero_eta(problem)
    if zeros > n and problem.noise_cov is None:
        raise singular_error(what, problem)
    dense, low_rank = (Entrywise(form).peak_bytes(problem) for form in (False, True))
    pays = m > max(_ALWAYS_DENSE, _LEAST_SAVING * n)
    pays |= dense + other_bytes > memory_limit(max_bytes)
    pays &= low_rank < dense and not zeros and problem.noise_cov is None
    method = Entrywise(pays, projected and may_be_singular(problem))
    needed = method.peak_bytes(problem) + other_bytes
    advice = "Use fewer measurements or smaller groups"
    require_memory(needed, max_bytes, f"{what} for {m:,} measurements", advice)
    return method.inverse(problem, what)
