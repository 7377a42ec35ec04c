"""A problem as the solvers see it: a few products.

Capitals are the paper's symbols, here and in the solvers:

    G = Γ + μμᴴ     the prior's second moment
    N               the noise covariance
    S = AGAᴴ + N    the second moment of the data
    T               the target, I if there is none: what is estimated is Tx
    F = TGAᴴ − PS   so that P + FS⁻¹ is the best inverse of any rank
    H = FS⁻¹Fᴴ      whose top eigenvectors are X, and whose eigenvalues are the gains

An update is XYᴴ. V is a block of weights for the measurements, and Z a block of directions in the
image. No solver applies A, P, the target or the mask itself.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import epsilon, is_complex, is_traced, real_dtype, violates
from jorim._linalg.columns import adjoint, divide, dots, inner, largest, outside
from jorim._model.costs import Costs
from jorim._model.reduction import reduced
from jorim._problem.prior import Prior
from jorim._problem.problem import Problem
from jorim.operators import Diagonal, Identity, LowRank, Operator
from jorim.operators._plain import Mask
from jorim.operators._structure import stored_matrix


class Error(NamedTuple):
    """The error of an inverse R along directions Z: Zᴴ(Tx − Rb) = Wᴴx − Uᴴδ."""

    W: Array
    U: Array
    GW: Array
    NU: Array

    @property
    def variances(self) -> Array:
        """Its expected square along each direction."""
        return dots(self.W, self.GW) + dots(self.U, self.NU)

    @property
    def covariance(self) -> Array:
        """Its second moments, for each pair of directions."""
        return inner(self.W, self.GW) + inner(self.U, self.NU)


class Model:
    """The products of one problem. It is built inside traced code, where that costs nothing.

    A measurement that is not observed is replaced by noise of variance 1 that P ignores. That
    changes neither f nor the optimum, and keeps S invertible. All that a solver need do about the
    mask is to `restrict` its starts and its result. It need know nothing of offsets or pairs, since
    `problem` is kept in its `reduced` form.
    """

    def __init__(self, problem: Problem) -> None:
        self.dtype, self.costs = problem.dtype, Costs(problem)
        self.problem = problem = reduced(problem)
        self.real = real_dtype(self.dtype)
        self.m, self.n = problem.shape
        self.q = problem._inverse_shape[0]  # X has q rows, and Y has m
        self.A, self.P, self.noise_cov = problem.A, problem.P, problem.noise_cov
        self.mask: Operator = Identity(self.m)
        self.eta = jnp.broadcast_to(jnp.abs(problem.eta), self.m)
        if problem.observed is not None:
            self.mask = Mask(problem.observed)
            self.A = self.mask @ self.A
            self.P = None if self.P is None else self.P @ self.mask
            if self.noise_cov is not None:
                self.noise_cov = self.mask @ self.noise_cov @ self.mask
            self.eta = jnp.where(problem.observed, self.eta, 1)
        self.G = _second_moment(problem.prior, self.n)
        self.N: Operator = Diagonal(self.eta**2)
        if self.noise_cov is not None:
            self.N = self.N + self.noise_cov

    @property
    def least_noise(self) -> Array:
        """The smallest η."""
        return -largest(-self.eta)

    @property
    def has_zero_eta(self) -> Array:
        """Whether any measurement has η = 0, so that S may be singular."""
        return self.least_noise == 0

    @property
    def signal(self) -> Operator:
        """S without diag(eta²)."""
        signal = self.A @ self.G @ self.A.H
        return signal if self.noise_cov is None else signal + self.noise_cov

    @property
    def S(self) -> Operator:
        return self.signal + Diagonal(self.eta**2)

    def targeted(self, x: Any) -> Any:
        """Tx, for a block of unknowns or an operator."""
        return x if self.problem.target is None else self.problem.target @ x

    def _on_unknowns(self, Z: Array) -> Array:
        return Z if self.problem.target is None else self.problem.target.H @ Z

    def restrict(self, x: Any) -> Any:
        """Weights for the measurements, a block or an operator, with those that are lost zeroed."""
        return x if self.problem.observed is None else self.mask @ x

    def usable(self, Y: Array) -> Array:
        """The Y of an earlier solution, which may be to another problem, or may have failed."""
        Y = jnp.where(jnp.isfinite(Y), Y, 0)
        Y = self.restrict((Y if is_complex(self.dtype) else Y.real).astype(self.dtype))
        weighted = Y * jnp.where(self.eta > 0, self.eta, 1)[:, None]
        return self.into_basis(divide(Y, jnp.max(jnp.abs(weighted), axis=0)[None]))  # in any units

    def span(self, noise: Array) -> Array:
        """An N-orthonormal basis for N⁻¹A and Pᴴ, with N = diag(noise²). It spans the optimal Y."""
        blocks = [self.A._matrix() / noise[:, None]]
        if self.P is not None:
            blocks.append(adjoint(self.P._matrix()) * noise[:, None])
        return jnp.linalg.qr(jnp.hstack(blocks).astype(self.dtype))[0] / noise[:, None]

    def into_basis(self, x: Any) -> Any:
        """A block or an operator, from the problem's coordinates to those of these products.

        The two differ only for a blur that is solved between cosine coefficients.
        """
        return x

    def out_of_basis(self, x: Any) -> Any:
        """The inverse of `into_basis`."""
        return x

    def S_and_F(self, V: Array | None = None) -> tuple[Array, Array]:
        """SV and FV, which share most of their work; without V, the matrices themselves."""
        if V is None:
            V = jnp.eye(self.m, dtype=self.dtype)
            AhV = adjoint(self.mask @ self.problem.A._matrix()).astype(self.dtype)
        else:
            AhV = self.A.H @ V
        GAhV = self.G @ AhV
        SV = self.A @ GAhV + self.N @ V
        return SV, self.targeted(GAhV) - (0 if self.P is None else self.P @ SV)

    def error(self, Z: Array, X: Array | None = None, Y: Array | None = None) -> Error:
        """The error of P + XYᴴ along the columns of Z."""
        if X is not None and Y is not None:
            return self.error_along(Z, self.restrict(Y) @ inner(X, Z))
        if self.P is not None:
            return self.error_along(Z, None)
        W, nothing = self._on_unknowns(Z), jnp.zeros((self.m, Z.shape[1]), Z.dtype)
        return Error(W, nothing, self.G @ W, nothing)

    def error_along(self, Z: Array, Y: Array | None) -> Error:
        """The error along each column of Z, once its column of Y is added to P's weights."""
        U: Any = Y if self.P is None else self.P.H @ Z + (0 if Y is None else Y)
        W = self._on_unknowns(Z) - self.A.H @ U
        return Error(W, U, self.G @ W, self.N @ U)

    def effect(self, V: Array) -> Error:
        """What adding V to the measurement weights U takes off an error."""
        AhV = self.A.H @ V
        return Error(AhV, -V, self.G @ AhV, -(self.N @ V))

    def residual(self, error: Error) -> Array:
        """(Fᴴ − SYXᴴ)Z for the arguments of `error`: the error's correlation with the data."""
        return self.A @ error.GW - error.NU

    def covariance_rounding(self, error: Error) -> Array:
        """How much rounding errors in the entries of a covariance C can change `error.variances`.

        For weights w, that is eps·Σ Cᵢᵢ|wᵢ|². Where C is singular and the noise is weak, a solver
        can fit those errors and take them for a gain.
        """
        pairs = (self.problem.prior.cov, error.W), (self.problem.noise_cov, error.U)
        total = jnp.zeros(error.W.shape[1], self.real)
        for covariance, weights in pairs:
            if (matrix := stored_matrix(covariance)) is not None:
                total += jnp.abs(jnp.diag(matrix)) @ jnp.abs(self.out_of_basis(weights)) ** 2
        return self.problem._origin.plus_rounding(total * epsilon(self.dtype), self.eta, error.U)

    def Fh(self, Z: Array) -> Array:
        """FᴴZ."""
        return self.residual(self.error(Z))

    def deflated(self, V: Array, X: Array, gains: Array) -> Array:
        """(S − Fᴴ(I − XXᴴ)F / gain)V, with one gain for each column of V (0 stands for ∞).

        It is positive definite exactly if no direction outside X would gain as much.
        """
        SV, FV = self.S_and_F(V)
        return SV - self.Fh(divide(outside(X, FV), gains[None]))


def may_be_singular(problem: Problem) -> bool:
    """False if every η is known to be positive, so that no program need allow for a singular S."""
    return is_traced(problem.eta) or violates(problem.eta, lambda _, eta: eta > 0)


def _second_moment(prior: Prior, n: int) -> Operator:
    terms: list[Operator] = []
    if prior.var is not None:
        terms.append(Diagonal(jnp.broadcast_to(prior.var, n)))
    if prior.cov is not None:
        terms.append(prior.cov)
    if (factor := stored_matrix(prior.factor)) is not None:
        terms.append(LowRank(factor, factor))
    elif prior.factor is not None:
        terms.append(prior.factor @ prior.factor.H)
    if not terms:
        terms.append(Identity(n))
    if prior.mean is not None:
        mean = jnp.broadcast_to(prior.mean, n)
        terms.append(LowRank(mean, mean))
    return functools.reduce(operator.add, terms)
