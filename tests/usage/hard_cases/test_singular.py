"""Data confined to a subspace, with no white noise: the inverse of least norm, converged."""

import jax
import numpy as np
import pytest
from census import SOLVERS, null_threshold
from oracle import Oracle
from routes import lobpcg

import jorim

M, N, RANK = 32, 80, 6


def confinements(rng):
    basis, interpolated = np.linalg.qr(rng.normal(size=(M, 14)))[0], np.eye(M)
    interpolated[5] = np.isin(np.arange(M), [4, 6]) / 2
    return {
        "average reference": np.eye(M) - 1 / M,
        "projector": basis @ basis.T,
        "interpolated channel": interpolated,
        "flat channel": np.diag(1.0 * (np.arange(M) != 5)),
    }


def least_norm(A, noise_cov):
    """The optimum of rank RANK, by a pseudoinverse."""
    K = A.T @ np.linalg.pinv(A @ A.T + noise_cov, rcond=1e-10, hermitian=True)
    X = np.linalg.eigh(K @ A)[1][:, -RANK:]
    return X @ X.T @ K


@pytest.mark.sample("*closed_form-float64")
@pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("solver", [jorim.closed_form, lobpcg], ids=["closed_form", "lobpcg"])
@pytest.mark.parametrize("units", ["one", "two"])
def test_confined_data_get_the_inverse_of_least_norm(solver, double, units):
    rng = np.random.default_rng(0)
    for name, C in confinements(rng).items():
        scales = np.full(M, 1e-5)
        if units == "two":  # volts beside teslas, each kind confined by itself
            scales[M // 2 :] = 1e-11
            C = np.kron(
                np.eye(2), C[: M // 2, : M // 2] if "channel" in name else np.eye(16) - 1 / 16
            )
        A = C @ (rng.normal(size=(M, N)) * 0.9 ** np.arange(N))
        noise_cov = np.cov(C @ rng.normal(size=(M, 300)))
        with jax.enable_x64(double):
            problem = jorim.Problem(
                scales[:, None] * A, 0.0, noise_cov=np.outer(scales, scales) * noise_cov
            )
            solution = solver(problem, RANK)
            found = np.asarray(jorim.inverse(problem, solution).to_dense()) * scales
        expected = least_norm(A, noise_cov)
        assert solution.converged, name
        outside = np.eye(M) - C @ np.linalg.pinv(C)
        assert np.linalg.norm(found @ outside) <= (1e-4 if double else 1e-2) * np.linalg.norm(
            found
        ), name
        assert np.linalg.norm(found - expected) <= 3e-2 * np.linalg.norm(expected), name


@pytest.mark.sample("closed_form")
@pytest.mark.parametrize("name", ["closed_form", "lobpcg"])
@pytest.mark.filterwarnings("ignore::jorim.ConvergenceWarning")
def test_without_a_gap_it_is_optimal_for_the_threshold_or_names_eta(name):
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(M, M)))[0]
    A, var = (
        U * np.geomspace(1, 1e-20, M) @ np.eye(M, N),
        np.r_[np.linspace(1, 2, M), [1] * (N - M)],
    )
    problem = jorim.Problem(A, 0.0, noise_cov=np.zeros((M, M)), prior=jorim.Prior(var=var))
    solution, oracle = SOLVERS[name][0](problem, RANK), Oracle(A, 0.0, var=var)
    best = oracle.f_above(null_threshold(name, np.float64), RANK)
    assert best > oracle.f(RANK) + 1  # the best directions are below the threshold
    assert oracle.risk_of(solution) <= oracle.f0 - RANK
    if name == "closed_form" or solution.converged:
        assert solution.converged and oracle.risk_of(solution) <= best + 1e-4 * (oracle.f0 - best)
    else:
        assert "where eta is zero" in solution.message


@pytest.mark.sample()
@pytest.mark.parametrize(("share", "rank"), [(0.998, 1), (1.002, 2)])
def test_the_closed_form_cuts_at_the_threshold_in_the_manual(share, rank, single_precision):
    """Both measurements have the variance ½, and S has the eigenvalues 1 and `least`."""
    least = share * null_threshold("closed_form", np.float32) * 2**0.5 / 2
    A = np.array([[1, 1, 0], [1, -1, 0]]) / 2**0.5 * np.sqrt([1, least, 0])
    solution = jorim.closed_form(jorim.Problem(A, 0.0), 2)
    assert solution.rank == rank and solution.f == pytest.approx(3 - rank, abs=1e-3)
