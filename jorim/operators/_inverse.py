"""The inverse of a positive definite operator, applied by conjugate gradients (CG)."""

from jax import Array

from jorim._core.arrays import as_count
from jorim._core.control import frozen, nan_unless
from jorim._linalg.krylov import conjugate_gradients, implicit_solve, tightest_rtol
from jorim.operators._algebra import Builtin, Operator


class Inverse(Builtin):
    """Runs preconditioned conjugate gradients for every product.

    A product has no status to report, so a column that does not converge comes back as NaN.
    """

    def __init__(self, operator: Operator, preconditioner: Operator, max_iterations: int) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        if not operator.shape == operator.shape[::-1] == preconditioner.shape:
            raise ValueError(
                "operator and preconditioner must be square and of one size, "
                f"got shapes {operator.shape} and {preconditioner.shape}"
            )
        self.operator, self.preconditioner = operator, preconditioner
        self.max_iterations = as_count(max_iterations, "max_iterations")

    def forward(self, X: Array) -> Array:
        system, preconditioner = frozen((self.operator, self.preconditioner))

        def solve(rhs: Array) -> Array:
            result = conjugate_gradients(
                system.__matmul__,
                preconditioner.__matmul__,
                rhs,
                tightest_rtol(rhs.dtype),
                self.max_iterations,
            )
            return nan_unless(result.converged[None], result.solution)

        return implicit_solve(self.operator.__matmul__, solve, X)

    def adjoint(self, Y: Array) -> Array:
        return self.forward(Y)
