"""Bad input gets an error that says what to pass, or a status where only the solve can tell."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import problem_from, with_spectrum
from routes import ROUTES, completed, every_route, routes, small_routes

import jorim
from jorim import Status
from jorim.operators import from_function

A = np.ones((4, 3))
SOLVERS = [jorim.solve, jorim.closed_form, jorim.rank_update, jorim.Solution.empty]


@pytest.mark.parametrize(
    ("name", "value", "shapes"),
    [
        ("P", np.ones((4, 3)), r"\(3, 4\).*\(4, 3\).*transposed"),
        ("mean", np.ones(4), r"\(3,\).*\(4,\)"),
        ("var", np.ones(4), r"\(3,\).*\(4,\)"),
        ("var", np.eye(3), r"\(3,\).*\(3, 3\)"),
        ("eta", np.ones(3), r"\(4,\).*\(3,\)"),
        ("observed", np.ones(3, bool), r"\(4,\).*\(3,\)"),
        ("cov", np.eye(4), r"\(3, 3\).*\(4, 4\)"),
        ("cov", np.ones((3, 4)), r"square.*\(3, 4\)"),
        ("factor", np.ones((2, 3)), r"\(3, k\).*\(2, 3\)"),
        ("noise_cov", np.eye(3), r"\(4, 4\).*\(3, 3\)"),
    ],
)
def test_a_wrong_shape_is_named_with_the_right_one(name, value, shapes):
    with pytest.raises(ValueError, match=f"^{name} .*{shapes}"):
        problem_from(**{"A": A, "eta": 1.0, name: value})


@pytest.mark.parametrize("indices", [[0, 2], [0, 1], np.arange(4, dtype=np.uint8)])
def test_a_mask_given_as_indices(indices):
    with pytest.raises(TypeError, match=r"observed must be a boolean mask.*np\.isin"):
        jorim.Problem(A, 1.0, observed=indices)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_rank_out_of_range(solver):
    problem = jorim.Problem(A, 1.0)
    with pytest.raises(ValueError, match="rank must be an int of at least 0, got -1"):
        solver(problem, -1)
    with pytest.raises(ValueError, match=r"rank must be at most min\(m, n\) = 3.*got 4"):
        solver(problem, 4)
    with pytest.raises(TypeError, match=r"rank must be an int, got 2\.5"):
        solver(problem, 2.5)
    with pytest.raises(TypeError, match=r"rank must be a Python int.*static_argnames"):
        jax.jit(solver)(problem, 2)
    with pytest.raises(TypeError, match=r"problem must be a jorim\.Problem, got ndarray"):
        solver(A, 2)


@pytest.mark.parametrize("solver", [jorim.solve, jorim.rank_update])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tol", -1.0),
        ("accuracy", np.nan),
        ("accuracy", [1e-3, 1e-4]),
        ("max_iterations", 1.5),
        ("probes", 1),
        ("key", 0),
        ("init", np.ones((4, 2))),
    ],
)
def test_a_bad_option_is_named(solver, name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
        solver(jorim.Problem(A, 1.0), 2, **{name: value})


def valid(size):
    A = with_spectrum(np.random.default_rng(0), size, size, np.geomspace(1, 1e-3, size))
    return completed(size, A, 0.1, var=1, cov=np.eye(size), mean=1, P=A.T)


def spoilt(array, value):
    array = array.copy()
    array.flat[array.size // 2 + 1] = value
    return array


@pytest.mark.parametrize("name", ["A", "eta", "mean", "var", "cov", "factor", "P", "noise_cov"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_input_that_is_not_finite_is_refused(name, value):
    arguments = valid(4) | {"factor": np.ones((4, 2)), "noise_cov": np.eye(4)}
    with pytest.raises(ValueError, match=f"^{name} must be finite"):
        problem_from(**arguments | {name: spoilt(arguments[name], value)})


@pytest.mark.parametrize("name", ["eta", "var"])
def test_a_negative_variance_is_refused(name):
    with pytest.raises(ValueError, match=f"^{name} must not be negative, got -1"):
        problem_from(**{"A": A, "eta": 1.0, name: -1})


@pytest.mark.parametrize("name", ["cov", "noise_cov"])
def test_a_matrix_that_is_no_covariance_is_refused(name):
    with pytest.raises(ValueError, match=f"^{name} must be symmetric"):
        problem_from(np.eye(3), 1.0, **{name: np.tri(3)})
    with pytest.raises(ValueError, match=f"^{name} must be positive semidefinite"):
        problem_from(np.eye(3), 1.0, **{name: 2 - np.eye(3)})


@functools.partial(jax.jit, static_argnums=0)
def unchecked(wrap, arguments):
    """A problem built under `jit`, where no value can be checked."""
    return problem_from(**arguments | {"A": wrap(arguments["A"])})


def fails(route, problem, status, match):
    """The iterations are limited, since on invalid input they may never settle."""
    options = {} if route.solver is jorim.closed_form else {"max_iterations": 50}
    with pytest.warns(jorim.ConvergenceWarning, match=match):
        solution = route.solver(problem, 3, **options)
    assert solution.status == status
    assert not solution.converged
    return solution


@pytest.mark.sample("*closed_form", "*lobpcg")
@every_route
@pytest.mark.parametrize("name", ["A", "eta", "mean", "var", "cov", "P"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_under_jit_input_that_is_not_finite_ends_promptly(route, name, value):
    arguments = valid(route.size)
    problem = unchecked(route.wrap, arguments | {name: spoilt(arguments[name], value)})
    assert fails(route, problem, Status.NOT_FINITE, "NaN or infinity").iterations <= 3


@pytest.mark.sample("*closed_form", "*lobpcg")
@every_route
@pytest.mark.parametrize("fault", ["negative variance", "triangular", "negative", "one negative"])
def test_under_jit_an_invalid_covariance_gets_a_status(route, fault):
    size, arguments = route.size, valid(route.size)
    strongest = np.linalg.svd(arguments["A"])[2][0]
    arguments |= {
        "negative variance": {"var": spoilt(arguments["var"], -1e-3)},
        "triangular": {"cov": np.tri(size) / size},
        "negative": {"cov": -0.5 * np.eye(size)},
        "one negative": {
            "cov": np.eye(size) - 6 * np.outer(strongest, strongest),
            "P": 0 * np.eye(size),
        },
    }[fault]
    fails(route, unchecked(route.wrap, arguments), Status.INVALID_COVARIANCE, "semidefinite")


@pytest.mark.sample("closed_form")
@small_routes
def test_a_wrong_adjoint_gets_a_status(route):
    M = jnp.asarray(valid(20)["A"])

    def problem(wrong):
        wrong = jnp.asarray(wrong)
        return jorim.Problem(from_function(lambda x: M @ x, 20, adjoint=lambda y: wrong @ y), 0.1)

    for wrong in (M, 1.01 * M.T, -M.T):
        fails(route, problem(wrong), Status.INVALID_OPERATOR, "check_adjoint")


@pytest.mark.parametrize("evaluate", [jorim.objective, jorim.estimate_objective])
def test_f_is_not_computed_with_a_wrong_adjoint(evaluate):
    wrong = from_function(jnp.cumsum, 6, adjoint=jnp.cumsum)
    for name, A, P in (("A", wrong, np.eye(6)), ("P", np.eye(6), wrong)):
        with pytest.raises(ValueError, match=f"{name} must be linear and have the right adjoint"):
            evaluate(jorim.Problem(A, 0.1, P=P))


@pytest.mark.parametrize("limit", [None, np.nan, -1, "1 GiB"])
def test_a_size_limit_must_be_a_number(limit):
    with pytest.raises(ValueError, match="max_bytes must be a number"):
        jorim.closed_form(jorim.Problem(np.eye(2), 1.0), 1, max_bytes=limit)


@pytest.mark.sample("closed_form")
@routes("closed_form", "lobpcg")
def test_a_function_that_is_not_linear_gets_a_status(route):
    def problem(square, kink, offset):
        square, kink, offset = (jnp.full(6, weight) for weight in (square, kink, offset))
        op = from_function(lambda x: x + square * x**2 + kink * jnp.abs(x) + offset, 6)
        return jorim.Problem(op, 0.1)

    for weights in 0.1 * np.eye(3):
        fails(route, problem(*weights), Status.INVALID_OPERATOR, "not linear")


@pytest.mark.sample("*lobpcg*")
@routes("lobpcg", "large function", "rank_update")
@pytest.mark.parametrize("limit", [0, 1, 2])
def test_too_few_iterations_leave_it_no_worse_than_P(route, limit):
    size, rng = route.size, np.random.default_rng(0)
    A = with_spectrum(rng, size, size, np.linspace(1, 0.5, size))
    problem, oracle = route.pose(A, 1.0, P=0.3 * A.T)
    with pytest.warns(jorim.ConvergenceWarning, match="max_iterations") as caught:
        solution = route.solver(problem, 3, max_iterations=limit)
    assert caught[0].filename == __file__
    assert solution.status == Status.MAX_ITERATIONS
    assert oracle.risk_of(solution) <= oracle.f0
    np.testing.assert_allclose(solution.f, oracle.risk_of(solution), rtol=1e-10)


_UNDER_A_MEMORY_CAP = """
import resource
import numpy as np
import jorim

blur = jorim.operators.Convolution(np.ones((3, 3)) / 9, (512, 512))
problem = jorim.Problem(blur, 0.1)
with open("/proc/self/statm") as usage:
    limit = int(usage.read().split()[0]) * resource.getpagesize() + 2**30
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for call in (
    lambda: jorim.closed_form(problem, 3),
    lambda: jorim.rank_update(problem, 3, inner=jorim.Cholesky()),
    blur.to_dense,
):
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_dense_paths_refuse_a_large_image_before_they_allocate():
    command = [sys.executable, "-c", _UNDER_A_MEMORY_CAP]
    messages = subprocess.check_output(command, text=True, timeout=300).splitlines()
    assert len(messages) == 3
    for message in messages:
        assert all(word in message for word in ("bytes", "GiB", "solve", "max_bytes"))


def test_the_limit_on_memory_can_be_moved():
    problem, _ = ROUTES["closed_form"].pose(np.eye(50), 1.0)
    with pytest.raises(ValueError, match="above the limit of 1,000 bytes"):
        jorim.closed_form(problem, 3, max_bytes=1000)
    assert jorim.closed_form(problem, 3, max_bytes=np.inf).converged


@pytest.mark.slow
@every_route
def test_new_values_compile_nothing_and_leave_nothing_behind(route, caplog):
    arguments = valid(route.size) | {"var": 0.5 ** np.arange(route.size), "cov": 0, "P": 0}

    def call(eta):
        given = completed(route.size, **arguments | {"eta": eta})
        return route.solver(problem_from(**given | {"A": route.wrap(given["A"])}), 3).f.item()

    call(0.1)
    before = len(jax.live_arrays())
    etas = np.linspace(0.1, 0.2, 100 if route is ROUTES["closed_form"] else 5)
    with jax.log_compiles():
        risks = [call(eta) for eta in etas]
    assert not [message for message in caplog.messages if "ompil" in message]
    assert len(jax.live_arrays()) <= before
    assert np.all(np.diff(risks) > 0)
