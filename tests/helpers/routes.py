"""Every way from a square problem to its solution, each at a size that takes it.

On most routes, arguments that a case leaves out are filled with neutral values, so that all cases
share one compiled program. The plain routes leave them out, and keep a scalar eta a scalar.
"""

import functools
import os
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from oracle import Oracle, problem_from

import jorim
from jorim.operators import from_function

SMALL, LARGE = 50, 400
_SMALL_ROUTES = ("closed_form", "lobpcg", "rank_update")


def as_function(matrix):
    matrix = jnp.asarray(matrix)
    return from_function(lambda x: matrix @ x, matrix.shape[1], dtype=matrix.dtype)


def one_at_a_time(problem, rank, **options):
    solution = jorim.Solution.empty(problem, rank)
    for _ in range(rank):
        solution = jorim.alternating_step(problem, solution, **options)
    return solution


def completed(size, A, eta, *, mean=0, var=None, cov=None, P=0, observed=True, **rest):
    if var is None:
        var = cov is None
    vectors = {"eta": eta, "mean": mean, "var": var}
    matrices = {"A": A, "cov": 0 if cov is None else cov, "P": P}
    return {
        **{name: value + np.zeros(size) for name, value in vectors.items()},
        **{name: value + np.zeros((size, size)) for name, value in matrices.items()},
        "observed": np.broadcast_to(observed, size),
        **rest,
    }


class Route(NamedTuple):
    solver: Callable
    size: int
    accuracy: float
    wrap: Callable = jnp.asarray
    plain: bool = False

    def pose(self, A, eta, **arguments):
        """The `Problem` and its `Oracle`."""
        given, arguments = arguments, completed(self.size, A, eta, **arguments)
        if self.plain:
            arguments = {name: arguments[name] for name in ("A", *given)} | {"eta": eta}
        return problem_from(**{**arguments, "A": self.wrap(arguments["A"])}), Oracle(**arguments)

    def solves(self, A, eta, *, rank=3, **arguments):
        """The solution, once it is seen to be the optimum."""
        problem, oracle = self.pose(A, eta, **arguments)
        solution = self.solver(problem, rank)
        assert_optimal(solution, oracle, self.accuracy)
        return solution


lobpcg = functools.partial(jorim.solve, matrix_free=True)

ROUTES = {
    "closed_form": Route(jorim.closed_form, SMALL, 1e-8),
    "lobpcg": Route(lobpcg, SMALL, 1e-4),
    "rank_update": Route(functools.partial(jorim.rank_update, tol=0.0), SMALL, 1e-3),
    "alternating_step": Route(one_at_a_time, SMALL, 1e-3),
    "plain closed_form": Route(jorim.closed_form, SMALL, 1e-8, plain=True),
    "plain lobpcg": Route(lobpcg, SMALL, 1e-4, plain=True),
    "large solve": Route(jorim.solve, LARGE, 1e-4),
    "large function": Route(lobpcg, LARGE, 1e-4, as_function),
}
if os.environ.get("JORIM_EXAMPLES"):  # the long mode: rank_update has one path for every size
    ROUTES["large rank_update"] = ROUTES["rank_update"]._replace(size=LARGE)


def routes(*names, core=False):
    """The quick tests take the small routes. The others run much the same code."""

    def marks(name):
        return [pytest.mark.core] * core if name in _SMALL_ROUTES else [pytest.mark.slow]

    cases = [pytest.param(ROUTES[name], id=name, marks=marks(name)) for name in names or ROUTES]
    return pytest.mark.parametrize("route", cases)


every_route = routes(core=True)
# Without a good preconditioner, a solve in every step makes `rank_update` slow at the large size.
quick_routes = routes(*(name for name in ROUTES if name != "large rank_update"), core=True)
small_routes = routes(*_SMALL_ROUTES)


def assert_optimal(solution, oracle, accuracy):
    assert solution.converged
    assert oracle.shortfall(solution) <= accuracy
    np.testing.assert_allclose(
        solution.f, oracle.risk_of(solution), rtol=1e-7, atol=1e-13 * oracle.f0
    )
    X = np.asarray(solution.X)
    used = np.arange(X.shape[1]) < int(solution.rank)
    np.testing.assert_allclose(X.conj().T @ X, np.diag(used * 1.0), atol=1e-10)
    assert not np.asarray(solution.Y)[:, ~used].any()
