"""The same problem in other units, containers and precisions."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from oracle import Oracle, problem_from, update_of, with_spectrum
from routes import SMALL, assert_optimal, completed, every_route, routes, small_routes

import jorim


def sample(size, eta=0.05):
    rng = np.random.default_rng(0)
    A = with_spectrum(rng, size, size, np.geomspace(1, 1e-3, size))
    t = np.linspace(0, 1, size)
    return {
        "A": A,
        "eta": eta * rng.uniform(1, 2, size),
        "mean": rng.uniform(0, 1, size),
        "var": rng.uniform(0, 0.1, size),
        "cov": np.exp(-np.abs(t[:, None] - t) / 0.3),
        "P": Oracle(A, 0.3).inverse(size),
        "observed": rng.random(size) < 0.9,
    }


def in_units(arguments, data, image):
    """The same problem with the data and the image multiplied by these factors."""
    factors = {"A": data / image, "P": image / data, "eta": data, "mean": image}
    factors |= {"var": image**2, "cov": image**2}
    return arguments | {name: arguments[name] * factor for name, factor in factors.items()}


UNITS = [(1, 0), (-1, 0), (1, 1), (-1, -1), (2, 1), (-2, -1)]


@every_route
def test_units_change_nothing(route):
    arguments = sample(route.size)
    expected = update_of(route.solves(**arguments))
    for data, image in 1e12 ** np.array(UNITS):
        solution = route.solves(**in_units(arguments, data, image))
        difference = update_of(solution) * data / image - expected
        assert np.linalg.norm(difference) <= route.accuracy**0.5 * np.linalg.norm(expected)


single_routes = routes("closed_form", "lobpcg", "rank_update", "large solve", core=True)


@pytest.mark.sample("*closed_form", "*lobpcg")
@single_routes
@pytest.mark.parametrize(("data", "image"), [(0, 0), *UNITS])
def test_single_precision_in_any_units(route, single_precision, data, image):
    problem, oracle = route.pose(**in_units(sample(route.size), 1e6**data, 1e6**image))
    solution = route.solver(problem, 3)
    assert solution.X.dtype == solution.Y.dtype == solution.f.dtype == np.float32
    assert solution.converged
    assert oracle.shortfall(solution) <= max(route.accuracy, 1e-4)
    np.testing.assert_allclose(solution.f, oracle.risk_of(solution), rtol=1e-4)


@pytest.mark.sample("*closed_form", "*lobpcg")
@single_routes
@pytest.mark.parametrize("eta", [1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8])
def test_single_precision_is_accurate_or_says_that_it_is_not(route, single_precision, eta):
    rng = np.random.default_rng(1)
    A = with_spectrum(rng, route.size, route.size, np.geomspace(1, 1e-9, route.size))
    observed = np.arange(route.size) > 1
    P = Oracle(A, eta).inverse(route.size)
    problem, oracle = route.pose(A, eta, P=P, observed=observed, mean=10)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = route.solver(problem, 3)
    assert oracle.risk_of(solution) <= oracle.f0
    if eta >= 1e-3:  # converged or not, it finds nearly all that there is to gain
        assert oracle.risk_of(solution) - oracle.f(3) <= 0.01 * oracle.gains[:3].sum()
    if solution.converged:
        assert oracle.shortfall(solution) <= max(route.accuracy, 1e-4)
    else:
        assert eta < (1e-2 if route.size == SMALL else 1e-1), "float32 can resolve this problem"
        assert "jax_enable_x64" in str(caught[0].message)


@routes("lobpcg")
@pytest.mark.parametrize("seed", range(2, 22))
def test_the_iteration_does_not_drift_from_the_optimum_in_single_precision(
    route, single_precision, seed
):
    """The rounding errors of FW are large here, and must cancel those of the Gram matrix."""
    rng = np.random.default_rng(seed)
    A = with_spectrum(rng, route.size, route.size, np.geomspace(1, 1e-9, route.size))
    P = Oracle(A, 1e-3).inverse(route.size)
    problem, oracle = route.pose(A, 1e-3, P=P, observed=np.arange(route.size) > 1, mean=10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jorim.ConvergenceWarning)
        solution = route.solver(problem, 3)
    assert oracle.shortfall(solution) <= 1e-3


@pytest.mark.slow
@routes("closed_form")
def test_float32_input_stays_float32_in_64_bit_mode(route):
    arguments = completed(route.size, **sample(route.size))
    single = {k: v if v.dtype == bool else v.astype(np.float32) for k, v in arguments.items()}
    solution = route.solver(problem_from(**single), 3)
    assert solution.X.dtype == solution.f.dtype == np.float32
    assert Oracle(**single).shortfall(solution) <= 1e-4


def test_values_beyond_float32_are_refused(single_precision):
    for size in (1e-50, 1e50):
        with pytest.raises(ValueError, match=r"A has values .*jax_enable_x64"):
            jorim.Problem(size * np.eye(2), 1.0)


@pytest.mark.sample("*closed_form*", "*lobpcg*")
@small_routes
@pytest.mark.parametrize(
    ("size", "status"),
    [(1e-25, "PRECISION"), (1e-15, "CONVERGED"), (1e15, "CONVERGED"), (1e25, "NOT_FINITE")],
)
def test_it_converges_if_float32_holds_the_squares_and_warns_if_not(
    route, single_precision, size, status
):
    problem, oracle = route.pose(**in_units(sample(route.size), size, 1))
    if status == "CONVERGED":
        solution = route.solver(problem, 3)
        assert oracle.shortfall(solution) <= max(route.accuracy, 1e-4)
    else:
        with pytest.warns(jorim.ConvergenceWarning, match="(under|over)flow.*jax_enable_x64"):
            solution = route.solver(problem, 3)
    assert solution.status == jorim.Status[status]


def as_matrix(array):
    with pytest.warns(PendingDeprecationWarning):
        return np.matrix(array)


CONTAINERS = {
    "uint8": lambda a: a.astype(np.uint8),
    "int16": lambda a: a.astype(np.int16),
    "jax uint8": lambda a: jax.numpy.asarray(a.astype(np.uint8)),
    "big-endian": lambda a: a.astype(">f8"),
    "big-endian int": lambda a: a.astype(">i4"),
    "long double": lambda a: a.astype(np.longdouble),
    "Fortran order": np.asfortranarray,
    "reversed view": lambda a: a[::-1].copy()[::-1],
    "lists": lambda a: a.tolist(),
    "np.matrix": as_matrix,
    "pandas": lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
    "pandas nullable": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a, dtype="Int64"),
}


def whole_numbers():
    """Values that fit a uint8, but whose products do not."""
    rng = np.random.default_rng(0)
    shapes = {"A": (7, 5), "eta": 7, "mean": 5, "var": 5, "factor": (5, 2), "P": (5, 7)}
    arguments = {name: 1.0 * rng.integers(1, 256, shape) for name, shape in shapes.items()}
    return arguments | {"cov": 200 * np.eye(5) + 20, "noise_cov": 200 * np.eye(7) + 20}


def assert_same_problem(actual, expected):
    """Then every solver does the same for both."""
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for left, right in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(left, right, strict=True)


@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container_is_as_a_float_array(container):
    clean = whole_numbers()
    given = {name: CONTAINERS[container](value) for name, value in clean.items()}
    assert_same_problem(problem_from(**given), problem_from(**clean))


def test_a_boolean_matrix_is_as_zeros_and_ones():
    A = np.tri(4, dtype=bool)
    assert_same_problem(jorim.Problem(A, 1), jorim.Problem(1.0 * A, 1.0))


def test_what_loadmat_returns_is_as_flat_arrays(tmp_path):
    clean = whole_numbers() | {"observed": np.arange(7) > 1, "var": 2.0}
    for layout in ("row", "column"):
        scipy.io.savemat(tmp_path / "problem.mat", clean, oned_as=layout)
        loaded = scipy.io.loadmat(tmp_path / "problem.mat")
        given = {name: loaded[name] for name in clean}
        assert_same_problem(problem_from(**given), problem_from(**clean))


def test_a_rank_from_loadmat_is_as_an_int():
    problem = jorim.Problem(np.eye(2), 1.0)
    assert jorim.closed_form(problem, np.array([[1]], np.uint8)).X.shape == (2, 1)


def test_changing_an_array_afterwards_leaves_the_problem_alone():
    arguments = whole_numbers() | {"observed": np.arange(7) > 1}
    problem = problem_from(**arguments)
    for array in arguments.values():
        array[...] = 0
    assert_same_problem(problem, problem_from(**whole_numbers(), observed=np.arange(7) > 1))


@pytest.mark.slow
@routes("closed_form", "lobpcg")
def test_every_sparse_format_with_duplicates_an_empty_row_and_a_full_one(route):
    rng = np.random.default_rng(0)
    rows = np.r_[[0] * 20, rng.integers(2, 30, 100), 5, 5]
    columns = np.r_[np.arange(20), rng.integers(0, 20, 100), 7, 7]
    A = scipy.sparse.coo_array((rng.standard_normal(122), (rows, columns)), (30, 20))
    oracle = Oracle(A.toarray(), 0.5)
    for layout in ("coo", "csr", "csc", "lil", "dok", "bsr", "dia"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.sparse.SparseEfficiencyWarning)
            matrix = A.asformat(layout, copy=True)
        assert_optimal(route.solver(jorim.Problem(matrix, 0.5), 3), oracle, route.accuracy)


@pytest.mark.sample("closed_form")
@routes("closed_form", "lobpcg", "rank_update", "large solve")
def test_a_complex_A_with_a_real_prior(route):
    arguments = sample(route.size)
    values = np.geomspace(1, 1e-3, route.size)
    A = with_spectrum(np.random.default_rng(1), route.size, route.size, values, complex_=True)
    route.solves(**arguments | {"A": A})
