"""Submatrices op[rows, columns] of operators whose entries can be read without any product.

A submatrix of a product needs the indices between its factors: (LR)[I, J] = L[I, K]·R[K, J], where
K holds the columns in which the rows I of L are not zero. Such *index sets* are found first, with
SciPy, for many submatrices at once: see `Planner`. The entries are then read in compiled code.

An index set has a name. In compiled code it is an ascending array, padded with the size of its
axis. An entry in a padded row or column is finite, but means nothing.
"""

import functools
import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jorim._core.arrays import is_traced
from jorim._linalg.columns import adjoint
from jorim.operators._algebra import Adjoint, Conjugate, Operator, Product, Scaled, Sum, unshaped
from jorim.operators._convolution import Convolution
from jorim.operators._filter import Filter
from jorim.operators._plain import Dense, Diagonal, Identity, Mask
from jorim.operators._sparse import Sparse
from jorim.operators._stencil import Stencil
from jorim.operators._structure import as_convolution
from jorim.operators._varying import VaryingConvolution

Sets = dict[str, Any]

READ = 250
"""Reading one entry by its index takes as long as this many multiply-adds of a dense product."""

_SCATTER = 2000
"""The same for finding the place of a sparse matrix's entry in a submatrix, and adding it there."""


class NoEntries(Exception):
    """The operator's entries can be had only by products with the whole of it."""


class Planner:
    """The index sets for many submatrices, and the steps that compute each submatrix.

    Here a set is a boolean CSR array with a row for each submatrix.
    """

    def __init__(self, sets: Sets) -> None:
        self.sets = sets
        self.steps: set[tuple[Any, ...]] = set()  # (what, cost of each entry, names of its axes)

    def add(self, name: str, source: str, patterns: list[Any]) -> None:
        """Define a set as the product of the set `source` with some sparsity patterns."""
        if name not in self.sets:
            self.sets[name] = functools.reduce(operator.matmul, patterns, self.sets[source])


class Entries:
    """An operator as a source of submatrices. The base class is for a matrix with no zeros."""

    def __init__(self, op: Any, number: int) -> None:
        self.op, self.number, self.shape = op, number, op.shape

    @property
    def width(self) -> float:
        """About how many entries of a row are not zero. It follows from shapes alone."""
        return self.shape[1]

    def reached(self, name: str, transposed: bool) -> str:
        """The name of the set of columns that the rows `name` use; or of rows, for columns."""
        return f"{name}/{self.number}{'T' * transposed}"

    def reach(self, planner: Planner, name: str, transposed: bool) -> None:
        """Add that set to the planner."""
        planner.add(self.reached(name, transposed), name, self.patterns(transposed))

    def patterns(self, transposed: bool) -> list[Any]:
        """Boolean sparse matrices whose product is true wherever this one may not be zero."""
        raise NoEntries

    def plan(self, planner: Planner, rows: str, columns: str) -> None:
        """Add the sets and the steps that `read` needs."""
        planner.steps.add((self.number, READ, rows, columns))

    def read(self, sets: Sets, rows: str, columns: str) -> Array:
        """The submatrix."""
        return self.op.matrix.at[sets[rows][:, None], sets[columns][None]].get(mode="clip")

    def squared(self) -> Operator:
        """The operator with the entries |opᵢⱼ|², or for a sum or a product, one like it."""
        raise NoEntries


class _Scaling(Entries):
    """A diagonal matrix, given by a vector or by one number."""

    width = 1

    def __init__(self, values: Any, size: int, number: int) -> None:
        self.values, self.number, self.shape = values, number, (size, size)

    def reached(self, name: str, transposed: bool) -> str:
        return name

    def reach(self, planner: Planner, name: str, transposed: bool) -> None:
        pass

    def plan(self, planner: Planner, rows: str, columns: str) -> None:
        pass

    def at(self, indices: Array) -> Array:
        values = jnp.ravel(self.values)
        return values if values.size == 1 else values.at[indices].get(mode="clip")

    def read(self, sets: Sets, rows: str, columns: str) -> Array:
        return (sets[rows][:, None] == sets[columns][None]) * self.at(sets[rows])[:, None]

    def squared(self) -> Operator:
        return Diagonal(jnp.broadcast_to(jnp.abs(jnp.ravel(self.values) * 1.0) ** 2, self.shape[0]))


class _Blur(Entries):
    def __init__(self, op: Convolution | VaryingConvolution, number: int) -> None:
        super().__init__(op, number)
        self.stencil = Stencil(op)

    @property
    def width(self) -> float:
        return math.prod(map(min, self.stencil.psf_shape, self.op.in_shape))

    def patterns(self, transposed: bool) -> list[Any]:
        if self.width >= self.shape[1]:
            raise NoEntries
        return [band.T for band in self.stencil.bands[::-1]] if transposed else self.stencil.bands

    def read(self, sets: Sets, rows: str, columns: str) -> Array:
        return self.stencil.entries(sets[rows], sets[columns])

    def squared(self) -> Operator:
        name = "psf" if isinstance(self.op, Convolution) else "psfs"
        return self.op._replace(**{name: jnp.abs(getattr(self.op, name)) ** 2})


class _Stored(Entries):
    """A sparse matrix. It reads the slices (see `_sliced`) that belong to the rows."""

    def __init__(self, op: Sparse, number: int) -> None:
        super().__init__(op, number)
        self.slices = op._readable()

    @property
    def width(self) -> float:
        return self.op._size / self.shape[0]

    def _pattern(self, indices: Any, pointers: Any, columns: int) -> Any:
        if is_traced((indices, pointers)):
            raise NoEntries
        indices = np.asarray(indices).ravel().astype(np.int32)
        arrays = np.ones(len(indices), bool), indices, np.asarray(pointers)
        return scipy.sparse.csr_array(arrays, (self.shape[0], columns))

    @functools.cached_property
    def _own_pattern(self) -> Any:
        padded = self._pattern(self.slices.columns, self.slices.pointers, self.shape[1] + 1)
        return padded[:, :-1]

    def patterns(self, transposed: bool) -> list[Any]:
        return [self._own_pattern.T if transposed else self._own_pattern]

    def plan(self, planner: Planner, rows: str, columns: str) -> None:
        (count, width), pointers = self.slices.columns.shape, self.slices.pointers
        starts = pointers if is_traced(pointers) else np.asarray(pointers) // width
        name = f"{rows}/slices{self.number}"
        planner.add(name, rows, [self._pattern(np.arange(count), starts, count)])
        planner.steps.add(((self.number, columns), _SCATTER * width, name))

    def read(self, sets: Sets, rows: str, columns: str) -> Array:
        chosen, rows_, columns_ = sets[f"{rows}/slices{self.number}"], sets[rows], sets[columns]
        if not len(self.slices.values):
            return jnp.zeros((len(rows_), len(columns_)), self.slices.values.dtype)
        values, j, i = (jnp.asarray(part).at[chosen].get(mode="clip") for part in self.slices[:3])
        j = j.astype(columns_.dtype)
        places = jnp.searchsorted(columns_, j, method="scan_unrolled")
        wanted = columns_.at[places].get(mode="clip") == j
        wanted &= (chosen < len(self.slices.values))[:, None]
        places += len(columns_) * jnp.searchsorted(rows_, i, method="scan_unrolled")[:, None]
        flat = jnp.zeros(len(rows_) * len(columns_), values.dtype)
        flat = flat.at[places].add(jnp.where(wanted, values, 0), mode="clip")
        return flat.reshape(len(rows_), -1)

    def squared(self) -> Operator:
        return self.op._with_values(jnp.abs(self.slices.values) ** 2)


class _Flipped(Entries):
    """The complex conjugate of `part`; its conjugate transpose, if `transposed`."""

    def __init__(self, part: Entries, transposed: bool) -> None:
        self.part, self.transposed = part, transposed
        self.shape = part.shape[::-1] if transposed else part.shape

    @property
    def width(self) -> float:
        return self.part.width * self.shape[1] / self.part.shape[1]

    def reached(self, name: str, transposed: bool) -> str:
        return self.part.reached(name, transposed != self.transposed)

    def reach(self, planner: Planner, name: str, transposed: bool) -> None:
        self.part.reach(planner, name, transposed != self.transposed)

    def plan(self, planner: Planner, rows: str, columns: str) -> None:
        self.part.plan(planner, *((columns, rows) if self.transposed else (rows, columns)))

    def read(self, sets: Sets, rows: str, columns: str) -> Array:
        if self.transposed:
            return adjoint(self.part.read(sets, columns, rows))
        return jnp.conj(self.part.read(sets, rows, columns))

    def squared(self) -> Operator:
        return self.part.squared().H if self.transposed else self.part.squared()


class _Sum(Entries):
    def __init__(self, terms: list[Entries], number: int) -> None:
        self.terms, self.number, self.shape = terms, number, terms[0].shape

    @property
    def width(self) -> float:
        return max(term.width for term in self.terms)

    def reach(self, planner: Planner, name: str, transposed: bool) -> None:
        for term in self.terms:
            term.reach(planner, name, transposed)
        parts = (planner.sets[term.reached(name, transposed)] for term in self.terms)
        planner.sets[self.reached(name, transposed)] = functools.reduce(operator.add, parts)

    def plan(self, planner: Planner, rows: str, columns: str) -> None:
        for term in self.terms:
            term.plan(planner, rows, columns)

    def read(self, sets: Sets, rows: str, columns: str) -> Array:
        return functools.reduce(operator.add, (t.read(sets, rows, columns) for t in self.terms))

    def squared(self) -> Operator:
        return functools.reduce(operator.add, (term.squared() for term in self.terms))


class _Chain(Entries):
    """A product. The index sets spread from both ends, and meet at the widest factor."""

    def __init__(self, factors: list[Entries]) -> None:
        self.factors, self.shape = factors, (factors[0].shape[0], factors[-1].shape[1])
        self.widest = int(np.argmax([factor.width / factor.shape[1] for factor in factors]))

    @property
    def width(self) -> float:
        return min(math.prod(factor.width for factor in self.factors), self.shape[1])

    def reached(self, name: str, transposed: bool) -> str:
        return _spread(self.factors, name, transposed)[-1]

    def reach(self, planner: Planner, name: str, transposed: bool) -> None:
        _spread(self.factors, name, transposed, planner)

    def _between(self, rows: str, columns: str, planner: Planner | None = None) -> list[Any]:
        """Each factor with the names of its rows and columns."""
        names = _spread(self.factors[: self.widest], rows, False, planner)
        names += _spread(self.factors[self.widest + 1 :], columns, True, planner)[::-1]
        return list(zip(self.factors, names[:-1], names[1:], strict=True))

    def plan(self, planner: Planner, rows: str, columns: str) -> None:
        started = False
        for factor, left, right in self._between(rows, columns, planner):
            factor.plan(planner, left, right)
            if not _only_scales(factor, left, right):
                planner.steps |= {("product", 1, rows, left, right)} if started else set()
                started = True

    def read(self, sets: Sets, rows: str, columns: str) -> Array:
        block, scale = None, jnp.ones(1, bool)  # the product so far is block·diag(scale)
        for factor, left, right in self._between(rows, columns):
            if _only_scales(factor, left, right):
                scale = scale * factor.at(sets[left])
                continue
            part = factor.read(sets, left, right)
            if block is None:
                block = scale[:, None] * part
            else:
                block = (block * (scale * (sets[left] < factor.shape[0]))[None]) @ part
            scale = jnp.ones(1, bool)
        return (
            jnp.eye(len(sets[rows]), dtype=bool) * scale[None]
            if block is None
            else block * scale[None]
        )

    def squared(self) -> Operator:
        return functools.reduce(operator.matmul, (factor.squared() for factor in self.factors))


def _only_scales(factor: Entries, rows: str, columns: str) -> bool:
    return isinstance(factor, _Scaling) and rows == columns


def _spread(
    factors: list[Entries], name: str, transposed: bool, planner: Planner | None = None
) -> list[str]:
    """The names of the sets that follow from `name`, through one factor after another."""
    names = [name]
    for factor in factors[::-1] if transposed else factors:
        if planner is not None:
            factor.reach(planner, names[-1], transposed)
        names.append(factor.reached(names[-1], transposed))
    return names


def entries_of(*operators: Operator) -> list[Entries]:
    """The sources for operators with no low-rank terms. A part that occurs twice is read once."""
    known: dict[int, Entries] = {}

    def source(op: Operator) -> Entries:
        if id(op := unshaped(op)) not in known:
            known[id(op)] = new_source(op)
        return known[id(op)]

    def factors(op: Operator) -> list[Entries]:
        found = source(op)
        return found.factors if isinstance(found, _Chain) else [found]

    def new_source(op: Operator) -> Entries:
        match op:
            case Sum():
                return _Sum([source(term) for term in op._terms()], len(known))
            case Product():
                return _Chain(factors(op.left) + factors(op.right))
            case Scaled():
                return _Chain([*factors(op.operator), _Scaling(op.scalar, op.shape[1], -1)])
            case Adjoint() | Conjugate():
                transposed = isinstance(op, Adjoint)
                flipped = [_flip(factor, transposed) for factor in factors(op.operator)]
                return _Chain(flipped[::-1] if transposed else flipped)
            case Identity():
                return _Scaling(True, op.shape[0], len(known))
            case Mask():
                return _Scaling(op.keep, op.shape[0], len(known))
            case Diagonal():
                return _Scaling(op.values, op.shape[0], len(known))
            case Dense():
                return Entries(op, len(known))
            case Sparse():
                return _Stored(op, len(known))
            case VaryingConvolution():
                return _Blur(op, len(known))
            case Convolution() | Filter() if blur := as_convolution(op):
                return _Blur(blur, len(known))
        raise NoEntries

    return [source(op) for op in operators]


def _flip(factor: Entries, transposed: bool) -> Entries:
    if isinstance(factor, _Scaling):
        return _Scaling(jnp.conj(factor.values), factor.shape[0], factor.number)
    return _Flipped(factor, transposed)
