"""In float32, with a signal so far above the noise that the products are mostly rounding errors."""

import census
import numpy as np
import pytest
from oracle import Oracle, problem_from, with_spectrum

M, N, RANK = 40, 7, 3


@pytest.mark.sample("closed_form")
@pytest.mark.parametrize("name", ["closed_form", "lobpcg"])
@pytest.mark.filterwarnings("ignore::jorim.ConvergenceWarning")
def test_the_result_is_no_worse_than_P(name, single_precision):
    rng, solver = np.random.default_rng(0), census.SOLVERS[name][0]
    for trial in range(100):
        A = with_spectrum(rng, M, N, np.ones(N))
        P = A.T + 10.0 ** -(trial % 5) * rng.normal(size=(N, M)) / M**0.5
        given = {"A": A, "eta": np.full(M, 1e-6), "mean": rng.uniform(0, 100, N), "P": P}
        given = {key: value.astype(np.float32) for key, value in given.items()}
        oracle = Oracle(**given)
        assert oracle.risk_of(solver(problem_from(**given), RANK)) <= oracle.f0 * (1 + 1e-5)
