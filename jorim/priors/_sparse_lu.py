"""The LU factors of a sparse positive definite matrix, by SciPy's SuperLU in double precision.

They can be a hundred times as large as the matrix. So their size is estimated beforehand, and they
are freed with the last operator that uses them, though JAX caches the programs that called them.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy

from jorim.operators._host import Host

Solver = Callable[..., np.ndarray]

_FIRST_PART, _PART_RATIO = 1024, 4
"""The size of the factors is extrapolated from parts of the matrix, of at least so many rows."""

_ENTRY_BYTES = 12
"""SuperLU's index and workspace for each entry of the factors, besides its value."""


def _factorize(matrix: Any) -> Any:
    """A positive definite matrix needs no pivoting."""
    matrix = matrix.tocsc()
    matrix.indices, matrix.indptr = (x.astype(np.intc) for x in (matrix.indices, matrix.indptr))
    return scipy.sparse.linalg.splu(
        matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def factors_fit(gram: Any, shift: float, max_bytes: float) -> bool:
    """Whether the factors of `gram` + `shift`·I are expected to take at most `max_bytes`.

    SciPy cannot count the fill-in beforehand. So ever larger connected parts are factorised, up to
    a quarter of the whole, for as long as the growth from one to the next stays within the limit.
    """
    size, most_entries = gram.shape[0], max_bytes / (gram.dtype.itemsize + _ENTRY_BYTES)
    if size**2 <= most_entries:
        return True
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(gram, symmetric_mode=True)[::-1]
    sizes = [size // _PART_RATIO**2, size // _PART_RATIO]
    while sizes[0] >= _PART_RATIO * _FIRST_PART:
        sizes.insert(0, sizes[0] // _PART_RATIO)
    last = np.inf
    for part in (order[: max(count, 1)] for count in sizes):
        entries = _factorize(gram[:, part][part] + shift * scipy.sparse.eye_array(len(part))).nnz
        if entries * max(entries / last, _PART_RATIO) > most_entries:
            return False
        last = entries
    return True


class Factorization:
    """A matrix's inverse, in the form that `Host` calls. It refers to the factors only weakly."""

    def __init__(self, matrix: Any, dtype: np.dtype) -> None:
        self.matrix, self.shape, self.dtype = matrix, matrix.shape, dtype
        self.living_solver: Callable[[], Solver | None] = lambda: None

    def solver(self) -> Solver:
        """A function that solves the system. The factors live as long as it does."""
        if (solver := self.living_solver()) is None:
            factors, dtype = _factorize(self.matrix), self.matrix.dtype

            def solver(b: np.ndarray, transposition: str = "N") -> np.ndarray:
                return factors.solve(b.astype(dtype), transposition)

            self.living_solver = weakref.ref(solver)
        return solver

    def matmat(self, b: np.ndarray) -> np.ndarray:
        return (self.living_solver() or _revived(self))(b)

    def rmatmat(self, b: np.ndarray) -> np.ndarray:
        return (self.living_solver() or _revived(self))(b, "H")

    matvec, rmatvec = matmat, rmatmat


@functools.lru_cache(maxsize=4)
def _revived(factorization: Factorization) -> Solver:
    """The factors for a program that has outlived its operator, such as one built within `jit`."""
    return factorization.solver()


class SparseInverse(Host):
    """The operator that keeps the factors alive, as does each copy that JAX makes of it."""

    _is_awaited = True  # or a call could return, and the factors be freed, before its program runs

    def __init__(self, factorization: Factorization) -> None:
        self._keep(factorization.solver())
        super().__init__(factorization)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        self = super()._unflatten(structure, children)
        self._keep(self._handle.operator.living_solver())
        return self

    def _keep(self, solver: Solver | None) -> None:
        """An attribute would become part of the pytree's structure, which JAX's caches keep."""
        weakref.finalize(self, id, solver)
