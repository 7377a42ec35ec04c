"""What the work on a problem costs, in multiply-adds of a dense product, from its shapes alone."""

import jax

from jorim._core.arrays import is_sharded
from jorim._core.memory import device_memory
from jorim._problem.problem import Problem
from jorim.operators import Operator
from jorim.operators._structure import cost

_FACTORISING = 40
"""Two eigendecompositions of order k take as long as about this many products of that order."""

_BLOCKS = 8
"""An iterative solver holds at least this many arrays of the size of X, and as many of Y."""


class Costs:
    """`A`, `S` and `F` are the costs of a product with one column. That of F includes that of S."""

    def __init__(self, problem: Problem) -> None:
        prior, (self.m, n) = problem.prior, problem.shape
        self.q = problem._inverse_shape[0]
        examples = problem._origin.has_examples
        P = None if examples else problem.P  # which is then applied once, beforehand
        self.A = float(cost(problem.A))  # Python's integers would overflow JAX's
        self.S = 2 * self.A + _cost(prior.cov) + 2 * _cost(prior.factor) + _cost(problem.noise_cov)
        self.F = self.S + _cost(problem.target) + _cost(P)
        self.is_dense = self.m * n <= self.A
        self.sharded = is_sharded(problem)

        # With uncorrelated noise, Y lies in the span of N⁻¹A and Pᴴ, which a tall A makes small.
        span = n if P is None else n + self.q
        self.basis_width = self.m if problem.noise_cov is not None else min(self.m, span)
        self.compressible = examples and n < self.m and not problem.eta.ndim
        rows = self.m + max(n, self.q)
        self.closed_form_bytes = 4 * rows * self.basis_width * problem.dtype.itemsize

    @property
    def closed_form(self) -> float:
        """Products with a basis, and six of its own size for the factor and the eigenvectors."""
        if self.compressible:  # two Gram matrices, and the factorisations of their order
            return self.basis_width**2 * (self.m + self.q + _FACTORISING * self.basis_width)
        return self.basis_width * (self.F + 3 * self.basis_width * (self.m + self.q))

    def step(self, block: int) -> float:
        """One iteration of LOBPCG: F, its adjoint, and the algebra of the search space."""
        return block * (2 * self.F + block * (29 * self.m + 15 * self.q))


def require_memory_for_rank(problem: Problem, rank: int) -> None:
    """Refuse what would end in an allocator's error, or in the system killing the process."""
    needed = _BLOCKS * rank * sum(problem._inverse_shape) * problem.dtype.itemsize
    if needed > (limit := device_memory() * (jax.device_count() if is_sharded(problem) else 1)):
        raise ValueError(
            f"rank={rank} needs at least {needed / 2**30:,.1f} GiB for A of shape {problem.shape}, "
            f"but there are {limit / 2**30:,.1f} GiB. Lower the rank, or use baselines.bayes, "
            "which has no limit on it."
        )


def _cost(op: Operator | None) -> float:
    return 0 if op is None else cost(op)
