"""The change of f under a symmetric update XXᴴ, as a function of real unknowns.

    f(P + XXᴴ) − f(P) = tr(XᴴX·XᴴSX) − 2 Re tr(XᴴFX)

Chung and Chung (2016) propose this quartic in a remark, and leave open how to minimise it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import is_complex
from jorim._linalg.columns import adjoint, divide, dots, eigh, inner
from jorim._linalg.krylov import Iterate, conjugate_gradients, from_parts, to_parts
from jorim._model.products import Model
from jorim._risk.risk import risk_change

_NEWTON_STEPS = 20_000
"""Generous, since the Hessian is as ill-conditioned as S and has no preconditioner."""


class Units(NamedTuple):
    """Scales that make the unknowns and the quartic real numbers of about 1."""

    X: Array
    f: Array

    def pack(self, X: Array) -> Array:
        return divide(to_parts(X) if is_complex(X.dtype) else X, self.X).reshape(-1, 1)

    def unpack(self, z: Array, model: Model) -> Array:
        X = self.X * z.reshape(model.q, -1)
        return model.restrict(from_parts(X) if is_complex(model.dtype) else X)

    def quartic(self, model: Model) -> Callable[[Array], Array]:
        def value(z: Array) -> Array:
            X = self.unpack(z, model)
            return divide(risk_change(model, X, X), self.f)

        return value


def gains_of(model: Model, X: Array) -> Array:
    """2 Re xᴴFx − xᴴx·xᴴSx: by how much each of the orthogonal columns x of X lowers f."""
    SX, FX = model.S_and_F(X)
    return 2 * dots(X, FX) - dots(X, X) * dots(X, SX)


def best_first(model: Model, X: Array) -> tuple[Array, Array]:
    """The same XXᴴ from orthogonal columns, and their gains."""
    X = X @ eigh(inner(X, X))[1]
    gains = gains_of(model, X)
    order = jnp.argsort(-gains)
    return X[:, order], gains[order]


def gauged(model: Model, units: Units, z0: Array) -> Callable[[Array], Array]:
    """The quartic, plus the penalty ‖X₀ᴴX − XᴴX₀‖²/‖X₀‖⁴ for the X₀ of `z0`.

    XQ gives the same XXᴴ for any unitary Q. The penalty fixes Q, so that the Hessian is invertible.
    """
    quartic, plain = units.quartic(model), Units(jnp.ones_like(units.X), units.f)

    def value(z: Array) -> Array:
        overlap = divide(inner(plain.unpack(z0, model), plain.unpack(z, model)), jnp.sum(z0**2))
        skew = overlap - adjoint(overlap)
        return quartic(z) + jnp.sum(dots(skew, skew))

    return value


def newton_step(hessian: Callable[[Array], Array], rhs: Array, rtol: float) -> Iterate:
    """K⁻¹·rhs for the Hessian K, by conjugate gradients."""
    return conjugate_gradients(hessian, lambda r: r, rhs, rtol, _NEWTON_STEPS)
