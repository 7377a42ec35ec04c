"""The size of the solvers' programs, which is what a user waits for on the first call.

It is counted in the operations that JAX hands to XLA, since that is the same on every processor.
`examples/benchmarks/run.py first_calls` shows the fused kernels and the seconds that they become.
"""

import jax
import numpy as np
import pytest
import scipy.sparse

import jorim
from jorim.operators import Convolution


def operations(jaxpr):
    """The number of primitive operations, with each call of a function counted again."""
    total = 0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        nested = [
            part
            for value in equation.params.values()
            for part in (value if isinstance(value, tuple) else [value])
            if hasattr(part, "eqns")
        ]
        total += sum(map(operations, nested)) or 1
    return total


def repair(A):
    n = A.shape[0]
    return jorim.Problem(A, 0.02, P=np.eye(n), observed=np.arange(n) % 7 != 3)


def blur():
    A, factor = Convolution(np.ones((3, 3)) / 9, (96, 96)), np.ones((96**2, 14))
    prior = jorim.Prior(factor[:, 0], var=factor[:, 0], factor=factor)
    return jorim.Problem(A, 0.1, prior=prior, P=jorim.baselines.tikhonov(A, 0.1))


def gradient(problem, rank):
    def loss(eta):
        solution = jorim.solve(problem.replace(eta=eta), rank)
        return (solution.X @ solution.Y.T)[0, 0]

    return jax.grad(loss)(problem.eta)


PROGRAMS = {
    "closed form": (jorim.solve, lambda: repair(np.eye(100)), 542),
    "iteration": (jorim.solve, lambda: repair(np.eye(1500)), 1586),
    "sparse": (jorim.solve, lambda: repair(scipy.sparse.eye_array(1500)), 1598),
    "blur": (jorim.solve, blur, 2509),
    "rank_update": (jorim.rank_update, lambda: repair(np.eye(1500)), 2786),
    "gradient": (gradient, lambda: repair(np.eye(1500)), 2592),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_no_program_grows_by_a_fifth(name):
    solver, build, size = PROGRAMS[name]
    found = operations(jax.make_jaxpr(lambda problem: solver(problem, 16))(build()))
    assert found < 1.2 * size
