"""An operator as the sum of its low-rank terms XYᴴ and the rest, whose entries may be local."""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from jorim.operators._algebra import Adjoint, Conjugate, Operator, Product, Scaled, Sum, unshaped
from jorim.operators._plain import LowRank


def without_low_rank(op: Operator) -> Operator | None:
    """The rest, or None if there is none. Nothing is computed."""
    match plain := unshaped(op):
        case LowRank():
            return None
        case Sum():
            terms = [rest for term in plain._terms() if (rest := without_low_rank(term))]
            return functools.reduce(operator.add, terms) if terms else None
        case Product():
            left, right = without_low_rank(plain.left), without_low_rank(plain.right)
            return left and right and Product(left, right)
        case Adjoint() | Conjugate() | Scaled():
            rest = without_low_rank(plain.operator)
            return rest and plain._replace(operator=rest)
    return op


def low_rank_terms(op: Operator) -> list[tuple[Array, Array]]:
    """The factors X and Y of each term. A product takes a few products with its whole factors."""
    match op := unshaped(op):
        case LowRank():
            return [(op.X, op.Y)]
        case Sum():
            return [factors for term in op._terms() for factors in low_rank_terms(term)]
        case Product():
            terms = [(op.left @ X, Y) for X, Y in low_rank_terms(op.right)]
            if rest := without_low_rank(op.right):
                terms += [(X, rest.H @ Y) for X, Y in low_rank_terms(op.left)]
            return terms
        case Adjoint():
            return [(Y, X) for X, Y in low_rank_terms(op.operator)]
        case Conjugate():
            return [(jnp.conj(X), jnp.conj(Y)) for X, Y in low_rank_terms(op.operator)]
        case Scaled():
            return [(op.scalar * X, Y) for X, Y in low_rank_terms(op.operator)]
    return []
