"""Submatrices that are read from an operator's entries, against its whole matrix."""

import jax
import numpy as np
import pytest
import scipy.sparse
from gaussian import normal
from sparse_problems import GRID, SIZE, local_matrix

import jorim
from jorim._model.patches import padded
from jorim.operators import Convolution, Dense, Diagonal, Identity, LowRank, Sparse
from jorim.operators import VaryingConvolution as Varying
from jorim.operators._low_rank_terms import low_rank_terms, without_low_rank
from jorim.operators._submatrix import NoEntries, Planner, entries_of


def narrow(rng):
    """PSFs that are wide only in one corner."""
    psfs = np.zeros((4, 3, 5, 5))
    psfs[..., 2, 1:4], psfs[0, 0] = rng.random((4, 3, 3)), rng.random((5, 5))
    return psfs


def sparse(rng):
    return Sparse(local_matrix(rng, complex_=True))


def low_rank(rng):
    return LowRank(*normal(rng, (2, SIZE, 2), True))


def squared(op):
    return op @ Diagonal(np.arange(SIZE)) @ op.H + op.H @ op @ op


OPERATORS = {
    "sum of products": lambda rng: squared(sparse(rng) + 2j * Identity(SIZE)).T,
    "low-rank terms": lambda rng: squared(sparse(rng) - low_rank(rng)).T,
    "dense between sparse": lambda rng: sparse(rng) @ Dense(rng.random((SIZE,) * 2)) @ sparse(rng),
    "diagonals": lambda rng: 3 * Diagonal(normal(rng, SIZE, True)).H @ Identity(SIZE),
    "filter": lambda rng: jorim.baselines.tikhonov(Convolution(np.ones((3, 3)), GRID), 0.1),
    "volume": lambda rng: squared(Varying(rng.random((2, 1, 2, 3, 2, 1)), (6, 3, 4))),
}
for edge in ("constant", "reflect", "wrap"):
    OPERATORS |= {
        f"blur-{edge}": lambda rng, e=edge: squared(
            Convolution(rng.random((4, 3)), GRID, boundary=e)
        ),
        f"wide-{edge}": lambda rng, e=edge: Convolution(rng.random((20, 17)), GRID, boundary=e),
        f"varying-{edge}": lambda rng, e=edge: squared(Varying(narrow(rng), GRID, boundary=e)),
    }


@pytest.mark.sample("low-rank terms", "varying-reflect", "wide-wrap")
@pytest.mark.parametrize("name", OPERATORS)
def test_submatrices_are_those_of_the_matrix(name):
    rng = np.random.default_rng(0)
    op, (rows, columns) = OPERATORS[name](rng), rng.random((2, 40, SIZE)) < [[[0.03]], [[0.3]]]
    op = jax.tree.map(lambda leaf: leaf, op)  # with no shared parts, as `jit` will see it
    planner = Planner({"I": scipy.sparse.csr_array(rows), "J": scipy.sparse.csr_array(columns)})
    entries_of(without_low_rank(op))[0].plan(planner, "I", "J")
    sets = {key: padded(indices, np.arange(40)) for key, indices in planner.sets.items()}

    @jax.jit
    def read(op, sets):
        (source,) = entries_of(without_low_rank(op))
        blocks = jax.vmap(lambda sets: source.read(sets, "I", "J"))(sets)
        return blocks, low_rank_terms(op), op.to_dense()

    blocks, terms, matrix = jax.device_get(read(op, sets))
    rest = matrix - sum(X @ Y.conj().T for X, Y in terms)
    for block, i, j in zip(blocks, rows, columns, strict=True):
        found = block[: i.sum(), : j.sum()]
        np.testing.assert_allclose(found, rest[i][:, j], atol=1e-12 * np.abs(matrix).max())


def test_a_function_has_no_entries():
    with pytest.raises(NoEntries):
        entries_of(Identity(3) + jorim.operators.from_function(lambda x: x, 3))
