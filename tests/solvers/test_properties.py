"""What must hold for every problem, tried on random ones.

The examples are the same in every run. For the long mode, set JORIM_EXAMPLES to how many each test
should try: it also takes every family of problems in both precisions.
"""

import functools
import os
import warnings

import jax
import numpy as np
import pytest
import regressions
from census import SOLVERS, null_threshold, solvers_for
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st
from operator_kinds import KINDS, assert_acts_as, entries
from oracle import Oracle, problem_from, update_of
from random_problems import CHOICES, FAMILIES, Recipe, arguments_for, draw

import jorim

LONG = int(os.environ.get("JORIM_EXAMPLES", 0))
EPS_32 = float(np.finfo(np.float32).eps)

USUAL = {
    ("tall", "float64"): list(SOLVERS),
    ("wide", "float32"): ["closed_form", "lobpcg"],
    ("large", "float64"): ["closed_form", "lobpcg"],
    ("blur", "float64"): ["lobpcg"],
}
EVERY = {
    (name, dtype): solvers_for(name)
    for name in reversed(FAMILIES)
    for dtype in ("float64", "float32")
}


def examples(quick):
    return settings(
        max_examples=LONG or quick,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow],
    )


def recipes(family, dtype="float64", **fixed):
    choices = {name: st.sampled_from(fixed.get(name, values)) for name, values in CHOICES.items()}
    seeds = st.integers(0, 2**32 - 1)
    return st.builds(Recipe, st.just(family), st.just(dtype == "float32"), seeds, **choices)


def well_posed(family):
    """Recipes with noise, and with something to gain."""
    fixed = {"noise": ["even", "uneven"], "log_snr": [0, 1, 2], "P": ["zero", "tikhonov", "random"]}
    return recipes(family, units=[0], lost=[0.0, 0.1], **fixed)


@pytest.mark.core
@examples(8)
@given(recipes("wide", "float32"))
def test_a_few_solutions_in_single_precision(recipe):
    assert_solvers_are_honest(USUAL["wide", "float32"], recipe)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "dtype"), list(EVERY if LONG else USUAL))
@examples(30)
@given(data=st.data())
def test_a_solution_is_optimal_or_says_that_it_is_not(family, dtype, data):
    names = (EVERY if LONG else USUAL)[family, dtype]
    assert_solvers_are_honest(names, data.draw(recipes(family, dtype)))


def assert_solvers_are_honest(names, recipe):
    with jax.enable_x64(not recipe.single):
        problem, oracle, rounding = draw(recipe)
        for name in names:
            solver, accuracy = SOLVERS[name]
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", jorim.ConvergenceWarning)
                solution = solver(problem, recipe.rank)
            event(f"{name}: {jorim.Status(int(solution.status)).name}")
            assert len(caught) == (not solution.converged), name
            assert_honest(name, solution, accuracy, oracle, rounding, recipe)


def each_of(cases):
    return pytest.mark.parametrize("recipe", cases, ids=lambda recipe: recipe.seed)


def condition_of_S(oracle):
    singular_values = np.linalg.svd(oracle.C[oracle.keep], compute_uv=False)
    return (singular_values[0] / max(singular_values[-1], 1e-30 * singular_values[0])) ** 2


@pytest.mark.slow
@each_of(regressions.POORLY_PRECONDITIONED)
def test_residuals_that_a_poor_preconditioner_understates_are_not_taken_for_small(recipe):
    problem, oracle, rounding = draw(recipe)
    assert condition_of_S(oracle) > 1e5
    for seed in range(20):
        solution = jorim.solve(problem, recipe.rank, matrix_free=True, key=jax.random.key(seed))
        assert solution.converged
        assert_honest("lobpcg", solution, 1e-4, oracle, rounding, recipe)


@each_of(regressions.TALL_AND_ILL_CONDITIONED)
@pytest.mark.filterwarnings("ignore::jorim.ConvergenceWarning")
def test_the_excess_covers_rounding_errors_in_the_basis_of_a_tall_A(recipe, single_precision):
    """Those of Y, whether or not they are within the accuracy. It does not measure those of X."""
    problem, oracle, rounding = draw(recipe)
    assert problem.shape[0] > 2 * problem.shape[1] and condition_of_S(oracle) > 100 / EPS_32
    solution = jorim.closed_form(problem, recipe.rank)
    assert_honest("closed_form", solution, 1e-4, oracle, rounding, recipe)
    X = np.asarray(solution.X, float)
    best_for_X = oracle.risk(X @ np.linalg.pinv(X) @ oracle.update(min(problem.shape)))
    assert oracle.risk_of(solution) - best_for_X <= 3 * solution.excess + rounding


@each_of(regressions.F_BELOW_ROUNDING)
def test_an_f_below_the_rounding_errors_of_the_covariance_is_not_converged(
    recipe, single_precision
):
    problem, oracle, _ = draw(recipe)
    assert oracle.f(recipe.rank) < EPS_32 * np.trace(arguments_for(recipe)[0]["cov"])
    with pytest.warns(jorim.ConvergenceWarning, match="eta"):
        solution = jorim.closed_form(problem, recipe.rank)
    assert solution.status == jorim.Status.PRECISION


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lobpcg", "rank_update"])
@each_of(regressions.NUMERICALLY_SINGULAR + regressions.ONE_DOMINANT_GAIN)
@pytest.mark.filterwarnings("ignore::jorim.ConvergenceWarning")
def test_a_gain_that_is_lost_in_rounding_counts_as_excess(name, recipe):
    solver, accuracy = SOLVERS[name]
    with jax.enable_x64(not recipe.single):
        problem, oracle, rounding = draw(recipe)
        if recipe in regressions.NUMERICALLY_SINGULAR:
            assert oracle.noiseless.any() and condition_of_S(oracle) > 1e14
        else:
            assert recipe.single and oracle.gains[1] < 1e-4 * oracle.gains[0]
        assert_honest(name, solver(problem, recipe.rank), accuracy, oracle, rounding, recipe)


@pytest.mark.slow
@each_of(regressions.OPTIMAL_P)
def test_an_optimal_P_converges_though_rounding_leaves_a_real_gain(recipe):
    problem, oracle, rounding = draw(recipe)
    assert 0 < oracle.gains[0] < 1e-6 * oracle.f0 and condition_of_S(oracle) > 1e12
    solution = jorim.solve(problem, recipe.rank, matrix_free=True)
    assert solution.converged
    assert_honest("lobpcg", solution, 1e-4, oracle, rounding, recipe)


def assert_honest(name, solution, accuracy, oracle, rounding, recipe):
    rcond = null_threshold(name, solution.f.dtype)
    f, best = oracle.risk_of(solution), oracle.f_above(rcond, recipe.rank)
    assert f <= oracle.f0 + rounding, f"{name} is worse than P"
    assert solution.status <= jorim.Status.PRECISION, f"{name} blames a valid input"
    if solution.converged:
        allowed = accuracy * min(best, oracle.gains[: recipe.rank].sum())
        assert f - best <= allowed + rounding, f"{name} is not within its accuracy"
        doubt = 1e-3 * f + 10 * float(solution.f_error) + rounding
        assert abs(float(solution.f) - f) <= doubt, f"{name} misreports f"
    else:
        assert not recipe.ordinary, f"{name} raises a false alarm"


@pytest.mark.slow
def test_f_is_within_f_error_as_often_as_a_standard_error_should_be():
    scores = []

    @examples(60)
    @given(well_posed("many unknowns"))
    def collect(recipe):
        problem, oracle, rounding = draw(recipe)
        key = jax.random.key(len(scores))
        solution = jorim.solve(problem, recipe.rank, matrix_free=True, key=key)
        difference = float(solution.f) - oracle.risk_of(solution)
        scores.append(abs(difference) / (float(solution.f_error) + rounding))

    collect()
    # Student's t gives these shares for 16 probes. The samples are squares, whose skew takes up
    # to 0.04 off the second.
    for errors, share, skew in ((1, 0.667, 0), (2, 0.936, 0.04)):
        margin = 3.5 * (share * (1 - share) / len(scores)) ** 0.5
        assert share - skew - margin <= np.mean(np.array(scores) <= errors) <= share + margin


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family"), [("closed_form", "tall"), ("lobpcg", "large"), ("rank_update", "tall")]
)
@examples(10)
@given(data=st.data(), spread=st.sampled_from([0, 1, 6]), shift=st.integers(-12, 12))
def test_rescaling_and_permuting_the_measurements_change_nothing(name, family, data, spread, shift):
    recipe = data.draw(well_posed(family))
    (solver, accuracy), (arguments, _) = SOLVERS[name], arguments_for(recipe)
    rng, m = np.random.default_rng(recipe.seed), len(arguments["eta"])
    order, units = rng.permutation(m), 10 ** (shift + rng.uniform(-spread, spread, m))
    change = units[:, None] * np.eye(m)[order]
    changed = arguments | {
        "A": change @ arguments["A"],
        "eta": change @ arguments["eta"],
        "P": arguments["P"][:, order] / units,
        "observed": arguments["observed"][order],
    }
    solution, oracle = solver(problem_from(**changed), recipe.rank), Oracle(**arguments)
    best = oracle.f(recipe.rank)
    allowed = accuracy * min(best, oracle.gains[: recipe.rank].sum()) + 1e-10 * oracle.f0
    assert oracle.risk(update_of(solution) @ change) - best <= allowed
    assert abs(solution.f - best) <= allowed


@functools.cache
def square(kind, dtype):
    """An operator of this kind as a 6 × 6 one, and its matrix."""
    op, matrix = KINDS[kind](dtype)
    left, right = entries(6, op.shape[0], dtype=dtype), entries(op.shape[1], 6, dtype=dtype)
    if op.shape[0] != 6:
        op, matrix = jorim.operators.Dense(left) @ op, left @ matrix
    if op.shape[1] != 6:
        op, matrix = op @ jorim.operators.Dense(right), matrix @ right
    return op.reshape(6, 6), matrix


def combinations(parts):
    """Each step is taken with the operators and with their matrices."""
    scalars = st.sampled_from([2.0, -0.5, 1 + 2j])
    return st.one_of(
        st.builds(lambda a: (a[0].H, a[1].conj().T), parts),
        st.builds(lambda a: (a[0].T, a[1].T), parts),
        st.builds(lambda a, c: (c * a[0], c * a[1]), parts, scalars),
        st.builds(lambda a, b: (a[0] + b[0], a[1] + b[1]), parts, parts),
        st.builds(lambda a, b: (a[0] - 0.3 * b[0], a[1] - 0.3 * b[1]), parts, parts),
        st.builds(lambda a, b: (a[0] @ b[0], a[1] @ b[1]), parts, parts),
    )


leaves = st.builds(square, st.sampled_from(list(KINDS)), st.sampled_from([float, complex]))


@pytest.mark.slow
@examples(25)
@given(st.recursive(leaves, combinations, max_leaves=5))
def test_an_expression_has_an_exact_adjoint_and_survives_a_file(tmp_path_factory, expression):
    op, matrix = expression
    assert_acts_as(op, matrix, 1e-10)
    path = tmp_path_factory.getbasetemp() / "expression.npz"
    jorim.save(path, op)
    loaded = jorim.load(path)
    assert (loaded.in_shape, loaded.out_shape, loaded.dtype) == (
        op.in_shape,
        op.out_shape,
        op.dtype,
    )
    assert_acts_as(loaded, matrix, 1e-10)
