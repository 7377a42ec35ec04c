"""Regularized inverses with no limit on the rank: R = TGAᴴS⁻¹, which is Tikhonov's for G = I.

`_model.products` defines the symbols. R is a filter if one transform diagonalises A and the prior
(for `bayes`, in `_wiener`). Otherwise `_covariance.choice` picks the method for S⁻¹. Where that is
not exact, it is the preconditioner of conjugate gradients in every product.
"""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import as_count, epsilon, is_traced
from jorim._core.control import compiled, frozen, zero_unless
from jorim._core.memory import MAX_BYTES
from jorim._core.tangents import tangent_of, with_tangent
from jorim._core.typing import ArrayLike
from jorim._covariance.base import Method
from jorim._covariance.choice import (
    HARMLESS_ROUNDING,
    for_normal_equations,
    for_products,
    iterative_up_to,
)
from jorim._covariance.columns import column_terms
from jorim._covariance.dense import factorize
from jorim._covariance.whitening import whiten
from jorim._linalg.columns import adjoint, divide
from jorim._linalg.krylov import implicit_solve
from jorim._model.input_checks import input_status
from jorim._model.products import Model, may_be_singular
from jorim._model.reduction import (
    count_columns,
    data_model,
    for_best_inverse,
    reduced,
    transposed,
    with_unit_noise_unless,
    without_columns,
)
from jorim._problem.inverse import as_inverse
from jorim._problem.problem import Problem, require_problem
from jorim._problem.status import Status, flag, warn_unless_converged
from jorim._solvers.null_space import completed, range_tangent
from jorim.baselines._units import in_natural_units
from jorim.baselines._wiener import wiener_filter
from jorim.operators import Convolution, Dense, LowRank, Operator
from jorim.operators._checks import as_checked_operator, mismatch
from jorim.operators._convert import OperatorLike, convert
from jorim.operators._convolution import as_filter, spectrum
from jorim.operators._inverse import Inverse
from jorim.operators._plain import Mask
from jorim.operators._structure import as_diagonalised, nearest_transform, stored_matrix
from jorim.operators._svd import transform_floor

_ROUNDING_SHARE = 1e-2
"""The largest relative rounding error in a product that an inner solve may leave."""


def tikhonov(
    A: OperatorLike, eta: ArrayLike, *, max_bytes: float = MAX_BYTES, max_iterations: int = 10_000
) -> Operator:
    """Make Tikhonov's inverse (AᴴA + η²I)⁻¹Aᴴ.

    It equals `bayes` for the default prior, and is computed in the same ways. It is a filter if A
    is a convolution that a fast transform diagonalises. That needs periodic edges, or else
    reflecting edges and a symmetric point spread function that is not traced.

    Under `jit`, for a matrix-free A with more rows than columns in float32, keep η above ‖A‖/300.

    Args:
        A: an m × n matrix or operator.
        eta: Tikhonov's parameter η ≥ 0, a number or one for each of the m measurements. With m of
            them, the result is Aᴴ(AAᴴ + diag(η²))⁻¹.
        max_bytes: a number, the most memory for a factorisation or for a preconditioner.
        max_iterations: an int, the limit for conjugate gradients in each product.

    Returns:
        An n × m `Operator`.

    Raises:
        TypeError: if an argument is of the wrong kind.
        ValueError: if `eta` is negative or has the wrong shape, or if A or `eta` is not finite or
            is too large or small for its floating-point type.

    Warns:
        ConvergenceWarning: outside `jit`, if the precision is too low for `eta`.

    Example:
        Reconstruct a signal from noisy data.

        >>> A, x = jorim.testproblems.heat(64)
        >>> b = A(x) + 0.001 * np.random.default_rng(0).standard_normal(64)
        >>> R = jorim.baselines.tikhonov(A, eta=0.005)
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.17

    See Also:
        `parameters.gcv`, `parameters.discrepancy` and `parameters.l_curve` choose η from the data.
        `baselines.bayes` takes any prior.
    """
    problem = Problem(as_checked_operator(A, "A"), eta)
    max_iterations = as_count(max_iterations, "max_iterations")
    if not problem.eta.ndim and (blur := as_diagonalised(problem.A)):
        return as_inverse(problem, _tikhonov_filter(blur, problem.eta))
    if (method := for_normal_equations(problem, max_bytes)) is not None:
        # AᴴA is the smaller system, but the rounding errors in Aᴴb then grow by 1/η², not 1/η.
        scaled, factor = in_natural_units(problem)
        R = _with_inverse(transposed(scaled), method, max_iterations).H
        if not _is_spoilt(scaled, R):
            return as_inverse(problem, factor * R)
    return as_inverse(problem, _optimum("tikhonov", problem, max_bytes, max_iterations))


def bayes(problem: Problem, *, max_bytes: float = MAX_BYTES, max_iterations: int = 10_000) -> Any:
    """Make the inverse that minimises the expected squared error, with no limit on its rank.

    This is TGAᴴS⁻¹, also known as the Wiener filter or the linear minimum mean squared error
    estimator. `problem.P` plays no part, except with pairs: there the result equals P on all data
    that are orthogonal to the examples.

    The result takes one of three forms:

    - It is a stored matrix if A is small, or as costly as a dense matrix, and the factorisation
      fits in `max_bytes`.
    - It is a filter for a convolution with a single `eta`, and a prior that is the same everywhere
      apart from its mean and its factor. The filter is corrected for the edges and for dead
      pixels. For k such pixels that takes three k × k matrices, which must fit in `max_bytes`.
      For most 3-D images they do not.
    - Otherwise every product runs conjugate gradients. It returns NaN if `max_iterations` of them
      are not enough. If each measurement sees a small region of a grid, as for a blur that varies
      or for scattered samples, a sparse factor of S⁻¹ keeps them to a few dozen.

    To apply one inverse to many frames, build it outside `jit`. Within `jit` its set-up is
    recomputed in every call. There, an A that is not a stored matrix gets conjugate gradients,
    unless S turns out to be too ill-conditioned for them. Only outside `jit` does it check the
    adjoint, the precision, and the range of the values (about 10⁻³¹ to 10³¹ in float32).

    Args:
        problem: a `Problem`. It gives the target T, the prior's second moment G, and the data's
            second moment S = AGAᴴ + N, where N is the noise covariance.
        max_bytes: a number, the most memory for a factorisation or for a preconditioner.
        max_iterations: an int, the limit for conjugate gradients in each product.

    Returns:
        A q × m `Operator`, or an `Affine` if the problem is affine.

    Raises:
        TypeError: if an argument is of the wrong kind.
        ValueError: if a limit is out of range, or if A, the prior or the noise is too large or
            small for its floating-point type.

    Warns:
        ConvergenceWarning: outside `jit`, if the precision is too low for `eta`.

    Example:
        Compare the best inverse with the best one of rank 8, by their expected squared errors.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> R = jorim.baselines.bayes(problem)
        >>> best = jorim.objective(problem.replace(P=R))
        >>> print(f"no limit: f = {best:.2f}; rank 8: f = {jorim.solve(problem, 8).f:.2f}")
        no limit: f = 0.18; rank 8: f = 0.44

    See Also:
        `solve` and `sparse_update` find inverses that are cheaper to store and to apply.
        `baselines.tikhonov` is this inverse for the default prior.
    """
    require_problem(problem)
    max_iterations = as_count(max_iterations, "max_iterations")
    problem = for_best_inverse(problem)
    if not is_traced(problem):
        warn_unless_converged("bayes", input_status(problem), problem.dtype)
    plain = reduced(problem)
    R = _optimum("bayes", data_model(plain), max_bytes, max_iterations)
    if plain.target is not None:  # the best estimate of Tx is T times that of x
        R = _followed_by(plain.target, R)
    return as_inverse(problem, R if problem.P is None else problem.P + R)


def _followed_by(target: Operator, R: Operator) -> Operator:
    """The product, multiplied out if R is stored and that leaves it no larger."""
    matrix = stored_matrix(R)
    if matrix is None or target.shape[0] > R.shape[0]:
        return target @ R
    return convert(target @ matrix, "target", finite=False)


def _optimum(name: str, problem: Problem, max_bytes: float, max_iterations: int) -> Operator:
    """For a problem with no target and no offset. The mask is left to `as_inverse`."""
    if (wiener := wiener_filter(problem)) is not None:
        return wiener
    scaled, factor = in_natural_units(problem)
    method = for_products(problem, max_bytes)
    if not method.factorizes:
        R = _with_inverse(scaled, method, max_iterations)
        status = flag(_is_spoilt(scaled, as_inverse(scaled, R)), Status.PRECISION)
        R = factor * R
    else:
        dense = functools.partial(_bayes_matrix, scaled, factor, may_be_singular(problem))
        if (limit := iterative_up_to(problem)) is None:
            matrix, status = dense()
            R = Dense(matrix)
        else:
            easy = _typical_data(frozen(scaled))[1] <= limit
            matrix, status = zero_unless(~easy, dense)
            R = Dense(matrix) + factor * _plainly_if(easy, scaled, max_iterations)
    warn_unless_converged(name, status, problem.dtype)
    return R


def _with_inverse(problem: Problem, method: Method, max_iterations: int) -> Operator:
    """GAᴴS⁻¹. For some methods the mean and the factor U are added afterwards, to save digits:

    R = R₀ + (U − G₀AᴴY)(I + VᴴY)⁻¹Yᴴ, in the symbols of `_covariance.columns`.
    """
    apart = method.prefers_no_columns and count_columns(problem) > 0
    rest = without_columns(problem) if apart else problem
    model, found = Model(rest), method.inverse(rest)
    gain, S_inverse = model.G @ model.A.H, found.operator
    if not found.is_exact or is_traced(rest):  # the latter for its derivatives
        S_inverse = Inverse(model.S, model.mask @ S_inverse @ model.mask, max_iterations)
    if not apart:
        return gain @ S_inverse
    U, Y, core = column_terms(problem.prior, model.A, S_inverse)
    return gain @ S_inverse + LowRank((U - gain @ Y) @ core, Y)


def _plainly_if(easy: Array, problem: Problem, max_iterations: int) -> Operator:
    """GAᴴS⁻¹ with no set-up if the problem is `easy`. Otherwise zero, which takes no steps."""
    problem = with_unit_noise_unless(easy, problem)
    model, L = Model(problem), whiten(Model(frozen(problem)), may_be_singular=False).L
    S_inverse = Inverse(model.S, L @ L.H, max_iterations)
    return model.G @ model.A.H @ S_inverse @ Mask(jnp.broadcast_to(easy, model.m))


def _is_spoilt(problem: Problem, R: Operator) -> bool:
    """Whether the products of R are known to have large rounding errors: R(3b) ≠ 3·R(b)."""
    if is_traced(R):
        return False
    b, condition = _typical_data(problem)
    if epsilon(problem.dtype) * condition <= HARMLESS_ROUNDING:
        return False
    images = R @ jnp.hstack([b, 3 * b])
    return not mismatch(3 * images[:, 0], images[:, 1]) <= _ROUNDING_SHARE


@compiled()
def _typical_data(problem: Problem) -> tuple[Array, Array]:
    """Data in the range of S, and an estimate of cond(S), to within a factor of about ten."""
    model = Model(problem)
    b = model.S @ rng.uniform(0, (model.m, 1), model.dtype)
    b, noise = divide(b, jnp.max(jnp.abs(b))), model.least_noise**2
    return b, jnp.where(noise > 0, divide(jnp.max(jnp.abs(model.S @ b)), noise), jnp.inf)


def reciprocals(values: Array, eta: Array, floor: float) -> Array:
    """conj(σ) / (|σ|² + eta²) for each σ, or 0 if √(|σ|² + eta²) ≤ `floor` × its maximum."""
    size = jnp.hypot(jnp.abs(values), eta)
    size = jnp.where(size <= floor * jnp.max(size, initial=0), 0, size)
    return divide(divide(jnp.conj(values), size), size)


@compiled()
def _tikhonov_filter(blur: Convolution, eta: Array) -> Operator:
    transform = nearest_transform(blur)
    coefficients = reciprocals(spectrum(blur, transform), eta, transform_floor(blur.dtype))
    return as_filter(coefficients, transform)


@compiled("allow_singular")
def _bayes_matrix(problem: Problem, factor: Array, allow_singular: bool) -> tuple[Array, Array]:
    """`factor` times the optimum, and a status."""
    B, FB, S_inverse, *_ = factors = factorize(Model(frozen(problem)))
    Y = with_tangent(_bayes_tangent, B @ adjoint(FB), (problem, S_inverse), allow_singular)
    return factor * adjoint(Y), factors.status


def _bayes_tangent(allow_singular: bool, Y: Array, arguments: Any, tangents: Any) -> Array:
    """dY = C + S⁻¹(d(AG) − dS·Y − SC), from SY = AG. For C, see `_solvers.null_space`."""
    problem, S_inverse = arguments

    def residual(moved: tuple[Problem, Array]) -> Array:
        model = Model(moved[0])
        AG = adjoint(model.G @ adjoint(model.A._matrix()).astype(model.dtype))
        return AG - model.S @ moved[1]

    C = range_tangent(problem, tangents[0], Y, S_inverse, 0.0) if allow_singular else None
    rhs = tangent_of(residual, (problem, Y), (tangents[0], C))
    dY = implicit_solve(Model(problem).S.__matmul__, S_inverse.__matmul__, rhs)
    return completed(dY, C, problem, S_inverse) if allow_singular else dY
