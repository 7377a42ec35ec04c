"""Which way `solve` takes. The sizes are measured: see the page on performance."""

from typing import NamedTuple

from jorim._core.arrays import MAX_BYTES, is_sharded
from jorim._model.problem import Problem
from jorim._solvers.block import block_size
from jorim._solvers.factorization import basis_width, bytes_needed
from jorim.operators import Dense

_CLOSED_FORM_UP_TO = 256
_FALLBACK_UP_TO = 2500
"""For an A that is not dense. A dense one can always fall back, memory permitting."""

_UNAUDITED_UP_TO = 4096
"""For a dense A up to this size, the closed form is cheaper than a slow, audited iteration."""


class Route(NamedTuple):
    iterate: bool
    patience: int | None = None  # the iterations after which the closed form takes over, if it may
    audit: bool = True


def choose_route(problem: Problem, rank: int, max_iterations: int, matrix_free: bool) -> Route:
    if matrix_free or is_sharded(problem) or bytes_needed(problem) > MAX_BYTES:
        return Route(iterate=True)
    width, block = basis_width(problem), block_size(problem, rank)
    if width <= max(_CLOSED_FORM_UP_TO, 5 * block):
        return Route(iterate=False)
    dense = isinstance(problem.A, Dense)
    patience = max(width // (2 * block), 10)  # about the cost of the closed form
    if patience >= max_iterations or not (dense or width <= _FALLBACK_UP_TO):
        return Route(iterate=True)
    return Route(True, patience, audit=not dense or width > _UNAUDITED_UP_TO)
