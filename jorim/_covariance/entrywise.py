"""The exact S⁻¹ in a form whose entries can be read: dense, or a diagonal less a low-rank matrix.

Both forms hold a matrix W without units, where S⁻¹ = diag(scale)·W·diag(scale). No entry of W
exceeds 1 in size. Their methods take data that have been multiplied by `scale`, and `deviations`
has the standard deviations of such data.

J is a vector of indices of measurements. Its length is fixed when a program is compiled, so it is
padded with the index m, at which `take` reads zeros. Two formulas give all that follows from the
loss of the measurements J:

    −(W_JJ)⁻¹(Wb)_J        predicts b_J from the rest, if b is zero at J;
    W − W_·J(W_JJ)⁻¹W_J·   is the inverse for the rest: a Schur complement, W − CᴴC.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jorim._core.arrays import (
    ROUNDOFF,
    epsilon,
    is_single,
    is_traced,
)
from jorim._core.control import compiled, fori_loop, frozen, nan_unless, with_derivatives_of
from jorim._core.pytree import Pytree
from jorim._core.tangents import tangent_of, with_tangent
from jorim._covariance.dense import factorize
from jorim._linalg.blocks import gram, inverse_factor, solve, solve_with_factor
from jorim._linalg.columns import adjoint, block_width, divide, dots, inner, outside
from jorim._model.products import Model, may_be_singular
from jorim._model.reduction import data_model, without_P
from jorim._problem.problem import Problem
from jorim._problem.status import Status, explain, flag
from jorim.operators import Dense, Diagonal, Operator

MOST_LEVERAGE = 0.45
"""A projection takes less than this share of any one measurement. A sensor that is constant has 1,
and two that are equal have ½."""

_PARTS = 8
"""The rows of C are read in so many parts, and only those that are in use."""


def take(array: Array, J: Array, axis: int = 0) -> Array:
    """The rows J of `array`, or its columns, and zeros for the padding."""
    return jnp.take(array, J, axis, mode="fill", fill_value=0)


def principal_blocks(matrix: Array, J: Array) -> Array:
    """The submatrix at the rows and columns J, or one for each row of J."""
    return matrix.at[J[..., :, None], J[..., None, :]].get(mode="fill", fill_value=0)


def _coefficients(basis: Array, b: Array) -> Array:
    """basisᴴ·b. XLA is far quicker at a vector times a matrix than at the transposed product."""
    return jnp.conj(jnp.conj(b) @ basis) if b.ndim == 1 else inner(basis, b)


class DenseInverse(Pytree):
    """W = BBᴴ. Entries are read from W. Products go through B, which keeps bᴴWb accurate."""

    def __init__(self, scale: Array, deviations: Array, W: Array, B: Array) -> None:
        self.scale, self.deviations, self.W, self.B = scale, deviations, W, B

    @classmethod
    def from_root(cls, B: Array, deviations: Array) -> "DenseInverse":
        """For S⁻¹ = BBᴴ and √diag(S), in the units of the data."""
        scale = frozen(jnp.sqrt(dots(B.T, B.T)))
        B = divide(B, scale[:, None])
        return cls(scale, scale * deviations, gram(B), B)

    def ignoring(self, Z: Array) -> "DenseInverse":
        """W − WZ(ZᴴWZ)⁻¹ZᴴW: the limit for an infinite variance along the columns of Z."""
        B = _root_ignoring(self.B, Z)
        return self.from_root(self.scale[:, None] * B, self.deviations / self.scale)

    @property
    def width(self) -> int:
        """The most rows or columns of any matrix that a prediction factorises."""
        return len(self.W)

    @property
    def basis(self) -> Array:
        """A matrix whose product with its adjoint equals W on the range of A."""
        return self.B

    def times(self, b: Array) -> Array:
        """Wb, for a vector or a block of columns."""
        return self.B @ _coefficients(self.B, b)

    def blocks(self, J: Array) -> Array:
        """W_JJ, or one for each row of J."""
        return principal_blocks(self.W, J)

    def rows_times(self, J: Array, b: Array) -> Array:
        """(Wb)_J. It is quicker than `times`, and less accurate."""
        return take(self.W, J) @ b

    def solve(self, J: Array, columns: Array) -> Array:
        """(W_JJ)⁻¹·columns."""
        return solve(self.blocks(J), columns)

    def no_losses(self, capacity: int) -> Array:
        """What `without` starts from, if so many indices may follow: space for the rows of C."""
        return jnp.zeros((-(-capacity // _PARTS) * _PARTS, len(self.W)), self.W.dtype)

    def without(self, losses: Array, J: Array, position: Array, u: Array) -> tuple[Array, ...]:
        """One step of a block Cholesky factorisation of W, after `position` earlier indices.

        Returns `losses` with J added, the rows that J adds to C, and z such that u − Cᴴz is what
        becomes of products u = Wb.
        """
        height = len(losses) // _PARTS

        def less_one_part(number: Array, rows: Array) -> Array:
            part = lax.dynamic_slice_in_dim(losses, number * height, height)
            return rows - adjoint(take(part, J, 1)) @ part

        rows = fori_loop(jnp.int32(0), -(-position // height), less_one_part, take(self.W, J))
        block = take(rows, J, 1)
        C, z = solve_with_factor(block, rows), solve_with_factor(block, take(u, J))
        return lax.dynamic_update_slice_in_dim(losses, C, position, 0), C, z


class LowRankInverse(Pytree):
    """W = I − QMQᴴ, where Q has k orthonormal columns and M = I − BBᴴ is k × k.

    The methods are those of `DenseInverse`. None forms a matrix of an order above k, except for the
    `blocks` that are asked for.
    """

    def __init__(self, scale: Array, deviations: Array, Q: Array, M: Array, B: Array) -> None:
        self.scale, self.deviations, self.Q, self.M, self.B = scale, deviations, Q, M, B

    def ignoring(self, Z: Array) -> "LowRankInverse":
        """Q grows by the part of Z that is outside its span."""
        Z = _unit_columns(Z)
        new = _orthonormal(outside(self.Q, _orthonormal(outside(self.Q, Z))))
        Q, B = jnp.hstack([self.Q, new]), block_diag(self.B, jnp.eye(Z.shape[1], dtype=Z.dtype))
        B = _root_ignoring(B, inner(Q, Z))
        return self._replace(Q=Q, M=jnp.eye(len(B), dtype=B.dtype) - gram(B), B=B)

    @property
    def width(self) -> int:
        return len(self.M)

    @property
    def basis(self) -> Array:
        return self.Q @ self.B

    def times(self, b: Array) -> Array:
        # This projects twice, for the reason given in `Complement`. It shares the coefficients with
        # the term inside the span, and so takes four products with Q where that would take six.
        inside = _coefficients(self.Q, b)
        rest = lax.optimization_barrier(b - self.Q @ inside)
        return rest + self.Q @ (self.B @ (adjoint(self.B) @ inside) - _coefficients(self.Q, rest))

    def blocks(self, J: Array) -> Array:
        if J.ndim == 2:  # in batches, which need no copy of all of Q
            return lax.map(self.blocks, J, batch_size=block_width(J.shape[1] * self.width))
        rows, identity = take(self.Q, J), jnp.diag(len(self.Q) > J)
        return identity - gram(rows @ self.M, rows)

    def rows_times(self, J: Array, b: Array) -> Array:
        if is_single(self.Q.dtype):  # one projection would leave too much of the signal
            return take(self.times(b), J)
        return take(b, J) - take(self.Q, J) @ (self.M @ _coefficients(self.Q, b))

    def solve(self, J: Array, columns: Array) -> Array:
        if len(J) <= self.width:
            return solve(self.blocks(J), columns)
        # (I − Q_J·M·Q_Jᴴ)⁻¹ = I + Q_J(I − M·Q_JᴴQ_J)⁻¹M·Q_Jᴴ, by Woodbury's identity
        rows = take(self.Q, J)
        block = jnp.eye(self.width, dtype=self.M.dtype) - self.M @ inner(rows, rows)
        return columns + rows @ solve(block, self.M @ inner(rows, columns), hermitian=False)

    def no_losses(self, capacity: int) -> Array:
        """The inverse for the rest has the same form with another M, so that is all to keep."""
        return self.M

    def without(self, losses: Array, J: Array, position: Array, u: Array) -> tuple[Array, ...]:
        """The rows of C are right only at the measurements that are left."""
        rows, u_J = take(self.Q, J), take(u, J)
        if len(J) > self.width:  # any rows with the same Gram matrix have the same effect
            square = inner(rows, rows)
            u_J = solve_with_factor(square, inner(rows, u_J))
            rows = solve_with_factor(square, square)
        coupling = rows @ losses
        block = jnp.eye(len(rows), dtype=rows.dtype) - gram(coupling, rows)
        D, z = solve_with_factor(block, coupling), solve_with_factor(block, u_J)
        return losses + adjoint(D) @ D, -adjoint(self.Q @ adjoint(D)), z


EntrywiseInverse = DenseInverse | LowRankInverse


@compiled()
def diagonal_of(inverse: EntrywiseInverse) -> Array:
    """W_jj for each j. Its reciprocal is the variance of the error in predicting that value."""
    return inverse.blocks(jnp.arange(len(inverse.scale))[:, None])[:, 0, 0].real


def _unit_columns(Z: Array) -> Array:
    Z = divide(Z, frozen(jnp.max(jnp.abs(Z), axis=0, keepdims=True)))  # keeps squares in range
    return divide(Z, frozen(jnp.sqrt(dots(Z, Z)))[None])


def _orthonormal(Z: Array) -> Array:
    """An orthonormal basis, by Cholesky's factorisation twice. Columns of zeros stay so."""
    Z = _unit_columns(Z)
    for _ in range(2):
        Z = Z @ adjoint(inverse_factor(inner(Z, Z)))
    return Z


def _root_ignoring(B: Array, Z: Array) -> Array:
    U = _orthonormal(inner(B, _unit_columns(Z)))
    return adjoint(outside(U, outside(U, adjoint(B))))


class Entrywise(NamedTuple):
    """A way to set up either form."""

    low_rank: bool
    projected: bool = False  # whether a few directions may be projected out of data and noise

    def peak_bytes(self, problem: Problem) -> int:
        """For A, Q and its copy; or for A, GAᴴ and the factorisation of S."""
        m, n = problem.shape
        numbers = (3 * m + 6 * n) * n if self.low_rank else (6 * m + 2 * n) * m
        return numbers * problem.dtype.itemsize

    def inverse(self, problem: Problem, what: str) -> EntrywiseInverse:
        """If S is singular this raises in the name of `what`, or under `jit` has a NaN `scale`."""
        inverse, status = _build(without_P(problem), *self)
        if not is_traced(status) and status:
            reason = f"{what}: {explain(status, problem.dtype)}"
            raise (
                singular_error(what, problem) if status == Status.PRECISION else ValueError(reason)
            )
        return inverse


def count_zero_eta(problem: Problem) -> int:
    """How many of the observed measurements are known to have η = 0."""
    if not may_be_singular(problem) or is_traced((problem.eta, problem.observed)):
        return 0
    observed = True if problem.observed is None else np.asarray(problem.observed)
    return int(np.sum(np.broadcast_to(np.asarray(problem.eta) == 0, problem.shape[0]) & observed))


def singular_error(what: str, problem: Problem) -> ValueError:
    double = ' Or call jax.config.update("jax_enable_x64", True) and pass float64 arrays.'
    return ValueError(
        f"{what} needs the data's second moment S to be invertible, but eta is zero or too small, "
        f"and leaves it singular in {problem.dtype}. Set eta to the noise's standard deviation, "
        "in units in which its square does not underflow." + double * is_single(problem.dtype)
    )


@compiled("low_rank", "projected")
def _build(problem: Problem, low_rank: bool, projected: bool) -> tuple[EntrywiseInverse, Array]:
    plain = data_model(problem)
    model = Model(plain)
    if not low_rank:
        B, variances, status = _inverse_root(plain, projected)
        inverse = DenseInverse.from_root(B, jnp.sqrt(variances))
        return inverse._replace(scale=nan_unless(status == 0, inverse.scale)), status
    # Once the noise is scaled to 1, S is the identity outside the range of A, which Q spans.
    scale = 1 / model.eta
    A = (model.mask @ Diagonal(scale) @ plain.A._matrix()).astype(model.dtype)
    Q, R = jnp.linalg.qr(frozen(A))
    Q = with_tangent(_basis_tangent, Q, (A, model.G))
    R = with_derivatives_of(inner(Q, A), R)
    small = plain._replace(A=Dense(R), eta=jnp.ones((), model.real), observed=None, _gaps=None)
    B, _, status = _inverse_root(small, False)
    M = jnp.eye(model.n, dtype=model.dtype) - gram(B)
    deviations = frozen(jnp.sqrt(1 + jnp.abs(dots(adjoint(A), model.G @ adjoint(A)))))
    return LowRankInverse(nan_unless(status == 0, scale), deviations, Q, M, B), status


def _inverse_root(problem: Problem, projected: bool) -> tuple[Array, Array, Array]:
    """A square B with BBᴴ = S⁻¹, diag(S), and a status, which is `PRECISION` if S is singular.

    If the data may be `projected`, S may lack a few directions that involve many measurements each.
    Then BBᴴ is the pseudoinverse, and its derivative holds for changes that keep those directions.
    """
    model = Model(frozen(problem))
    factors = factorize(model, square=True)
    nullity = jnp.sum(jnp.all(factors.B == 0, axis=0))
    singular = nullity > 0
    if projected:
        leverage = 1 - dots(adjoint(model.S @ factors.B), adjoint(factors.B))
        singular &= (4 * nullity > model.m) | (jnp.max(leverage) > MOST_LEVERAGE)
    status = jnp.maximum(factors.status, flag(singular, Status.PRECISION))
    return with_tangent(_root_tangent, factors.B, problem), factors.variances, status


def _root_tangent(B: Array, problem: Problem, tangents: Any) -> Array:
    """dB = −½·BBᴴ·dS·B, which gives d(BBᴴ) = −S⁻¹·dS·S⁻¹."""
    return -0.5 * B @ inner(B, tangent_of(lambda moved: Model(moved).S @ B, problem, tangents))


def _basis_tangent(Q: Array, arguments: tuple[Array, Operator], tangents: Any) -> Array:
    """dQ = (I − QQᴴ)·dΣ·Q·(QᴴΣQ)⁺ for Σ = AGAᴴ. Unlike that of QR, it holds for any rank of A."""

    def signal(moved: tuple[Array, Operator]) -> Array:
        A, G = moved
        return A @ (G @ inner(A, Q))

    rtol = ROUNDOFF * epsilon(Q.dtype)
    inverse = jnp.linalg.pinv(inner(Q, signal(arguments)), rtol, hermitian=True)
    return outside(Q, tangent_of(signal, arguments, tangents)) @ inverse
