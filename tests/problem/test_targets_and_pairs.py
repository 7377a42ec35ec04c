"""Targets, offsets and pairs, with every solver and transformation, against the oracle."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from estimates import (
    CASES,
    FEW,
    OBSERVED,
    RANK,
    M,
    N,
    Q,
    assert_is_inverse,
    oracle_of,
    state,
    with_pairs,
    with_target,
)
from gaussian import normal
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from oracle import Oracle, update_of, with_spectrum
from routes import assert_optimal, lobpcg, one_at_a_time

import jorim
from jorim import Affine, Problem
from jorim.operators import Convolution, Diagonal, LowRank

every_case = pytest.mark.parametrize("arguments", CASES.values(), ids=CASES)
TARGET, PAIRS = CASES["target"], CASES["few affine pairs"]
TIGHT_LOBPCG = functools.partial(lobpcg, accuracy=1e-10)


@pytest.mark.sample("target", "few affine pairs")
@every_case
def test_the_closed_form_and_what_is_made_of_it(arguments):
    problem, oracle, affine = state(arguments), oracle_of(arguments), arguments["affine"]
    solution = jorim.solve(problem, RANK)
    assert_optimal(solution, oracle, 1e-10)
    assert solution.iterations == 0
    assert jorim.objective(problem) == pytest.approx(oracle.f0)
    assert_is_inverse(jorim.inverse(problem, solution), oracle, oracle.inverse(RANK), affine)
    assert_is_inverse(jorim.baselines.bayes(problem), oracle, oracle.inverse(Q), affine)
    misfit = oracle.update(RANK) @ oracle.C - oracle.B
    np.testing.assert_allclose(jorim.error_variance(problem, solution), np.sum(abs(misfit) ** 2, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "case"),
    [
        (lobpcg, "complex affine target"),
        (lobpcg, "few affine pairs"),
        (functools.partial(jorim.rank_update, tol=0.0), "target"),
        (one_at_a_time, "few affine pairs"),
    ],
)
def test_the_iterative_solvers(solver, case):
    assert_optimal(solver(state(CASES[case]), RANK), oracle_of(CASES[case]), 1e-4)


@pytest.mark.slow
def test_symmetric_needs_only_a_square_P():
    arguments = with_target(q=M, affine=True)
    solution, oracle = jorim.symmetric(state(arguments), 1), oracle_of(arguments)
    assert solution.converged and solution.f == pytest.approx(oracle.risk_of(solution))
    x = np.asarray(solution.X)
    nearby = x + 0.02 * OBSERVED[:, None] * normal(np.random.default_rng(0), (20, M, 1))
    assert solution.f < min(oracle.f0, *(oracle.risk(z @ z.T) for z in nearby))
    with pytest.raises(ValueError, match=rf"square P, got shape \({Q}, {M}\)"):
        jorim.symmetric(state(TARGET), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "make", "moving"),
    [
        (jorim.closed_form, with_target, ("target", "mean", "A", "P")),
        (jorim.closed_form, with_pairs, ("data", "images", "eta", "P")),
        (TIGHT_LOBPCG, with_target, ("target", "mean")),
        (TIGHT_LOBPCG, with_pairs, ("data", "images")),
    ],
)
def test_under_jit_vmap_and_grad(solver, make, moving):
    """A loss of f, the linear part and the offset, against differences of the oracle's."""
    members, rng = [make(seed, affine=True) for seed in (0, 1)], np.random.default_rng(2)
    b, weights = normal(rng, M), normal(rng, Q)

    def loss(values):
        problem = state(members[0] | values)
        solution = solver(problem, RANK)
        return solution.f + weights @ jorim.inverse(problem, solution)(b)

    def expected(values):
        oracle = oracle_of(members[0] | values)
        R = oracle.inverse(RANK)
        return oracle.f(RANK) + weights @ (R @ b + oracle.offset(R))

    stack = {name: np.array([member[name] for member in members]) for name in moving}
    losses, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(stack)
    for index in range(len(members)):
        values = {name: stack[name][index] for name in moving}
        assert losses[index] == pytest.approx(expected(values), rel=1e-5)
        for name, value in values.items():
            step = 1e-6 * normal(rng, value.shape)
            ahead, behind = (expected(values | {name: value + s}) for s in (step, -step))
            change = np.sum(np.asarray(gradients[name])[index] * step)
            assert change == pytest.approx((ahead - behind) / 2, rel=1e-4), name


def test_an_offset_lowers_the_error_that_is_really_made():
    """By simulation, so that it rests on no formula for c."""
    arguments, rng, count = with_target(affine=True), np.random.default_rng(0), 200_000
    unknowns = arguments["mean"] + np.sqrt(arguments["var"]) * normal(rng, (count, N))
    data = unknowns @ arguments["A"].T + arguments["eta"] * normal(rng, (count, M))
    problem = state(arguments)
    solution = jorim.solve(problem, RANK)
    errors = jorim.inverse(problem, solution)(data) - unknowns @ arguments["target"].T
    assert np.mean(np.sum(errors**2, axis=1)) == pytest.approx(float(solution.f), rel=0.01)
    assert solution.f < jorim.solve(state(TARGET), RANK).f


def test_an_affine_map_is_called_like_an_operator_and_makes_a_problem_affine():
    rng = np.random.default_rng(0)
    matrix, offset, B = normal(rng, (6, 4)), normal(rng, 6), normal(rng, (5, 4))
    R = Affine(jorim.as_operator(matrix).reshape((2, 2), (2, 3)), offset)
    expected = B @ matrix.T + offset
    assert (R.shape, R.in_shape, R.out_shape, R.dtype) == ((6, 4), (2, 2), (2, 3), np.float64)
    images = jax.jit(lambda R, B: R(B))(R, B.reshape(5, 2, 2))
    np.testing.assert_allclose(images, expected.reshape(5, 2, 3))
    np.testing.assert_allclose(R @ B.T, expected.T)
    np.testing.assert_allclose((R @ Diagonal(np.full(4, 2.0))) @ (B[0] / 2), expected[0])
    problem = Problem(matrix.T, 0.1)
    assert not problem.affine and problem.replace(P=R).affine
    assert problem.replace(P=R).replace(eta=0.2).affine
    with pytest.raises(ValueError, match=r"offset must have shape \(6,\), got \(4,\)"):
        Affine(matrix, np.ones(4))
    with pytest.raises(TypeError, match=r"A is an Affine.*\.linear"):
        Problem(R, 0.1)


def test_P_stays_where_the_pairs_say_nothing():
    problem = state(PAIRS)
    R = jorim.inverse(problem, jorim.solve(problem, RANK)).linear
    unseen = np.zeros(M)
    unseen[OBSERVED] = np.linalg.svd(PAIRS["data"][:, OBSERVED])[2][-1]
    np.testing.assert_allclose(R @ unseen, PAIRS["P"] @ unseen, atol=1e-12)


def test_without_eta_the_objective_is_the_error_on_other_pairs():
    solution, others = jorim.solve(state(PAIRS), RANK), with_pairs(1) | {"eta": 0, "P": PAIRS["P"]}
    R = (PAIRS["P"] + update_of(solution))[:, OBSERVED]
    errors = others["data"][:, OBSERVED] @ R.T - others["images"]
    f = jorim.objective(state(others), solution.X, solution.Y)
    assert f == pytest.approx(np.mean(np.sum(errors**2, axis=1)))


@pytest.mark.sample("few*")
@pytest.mark.parametrize("case", ["few affine pairs", "many complex pairs"])
def test_pairs_without_eta_are_fitted_by_least_squares(case):
    arguments = CASES[case] | {"eta": 0.0}
    problem, oracle = state(arguments), oracle_of(arguments)
    solution = jorim.solve(problem, RANK)
    assert_optimal(solution, oracle, 1e-8)
    np.testing.assert_allclose(update_of(solution), oracle.update(RANK), atol=1e-7)


@pytest.mark.parametrize("eta", [1e-2, 1e-4, 1e-7, np.linspace(1e-3, 1e-2, M)])
def test_pairs_that_are_nearly_alike(eta):
    """Their Gram matrix has too few digits for a small eta."""
    data = with_spectrum(np.random.default_rng(0), FEW, M, np.logspace(0, -9, FEW))
    arguments = PAIRS | {"data": data, "eta": eta}
    solution = jorim.solve(state(arguments), RANK)
    assert solution.converged and oracle_of(arguments).shortfall(solution) < 1e-8


@pytest.mark.slow
def test_pairs_far_from_zero_in_single_precision(single_precision):
    arguments = PAIRS | {name: (PAIRS[name] + 1e3).astype("f4") for name in ("data", "images")}
    solution = jorim.solve(state(arguments), RANK)
    assert solution.converged and solution.X.dtype == np.float32
    assert oracle_of(arguments).shortfall(solution) < 1e-4


def test_pairs_form_nothing_of_the_size_of_the_inverse():
    k, m, q = 12, 300_000, 200_000

    def learn(data, images, column, row):
        problem = Problem.from_pairs(data, images, 0.1, P=LowRank(column, row), affine=True)
        solution = jorim.closed_form(problem, RANK)
        inverses = jorim.inverse(problem, solution), jorim.baselines.bayes(problem)
        eta = jorim.parameters.cross_validate(data, images, P=problem.P)
        return eta, inverses, jorim.error_variance(problem, solution)

    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(k, m), (k, q), (q,), (m,)]]
    sizes = re.findall(r"f64\[([\d,]+)\]", str(jax.make_jaxpr(learn)(*shapes)))
    assert k * m <= max(np.prod(np.array(size.split(","), int)) for size in sizes) <= k * (m + q)


@pytest.mark.parametrize("P", [False, True])
def test_f_of_a_target_with_many_rows(P):
    """It is then found from the traces, or from probes."""
    arguments = with_target(q=600)
    arguments |= {} if P else {"P": None}
    problem, oracle, rng = state(arguments), oracle_of(arguments), np.random.default_rng(0)
    X, Y = normal(rng, (600, 2)), 0.01 * normal(rng, (M, 2))
    assert jorim.objective(problem, X, Y) == pytest.approx(oracle.risk(X @ Y.T))
    f, error = jorim.estimate_objective(problem, X, Y, probes=500)
    assert abs(f - oracle.risk(X @ Y.T)) < 4 * error < 0.3 * f


@pytest.mark.slow
def test_a_region_of_a_blurred_image():
    A = Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, (8, 8))
    rows = scipy.sparse.eye_array(64).tocsr()[np.arange(64).reshape(8, 8)[2:6, 3:6].ravel()]
    region = jorim.as_operator(rows).reshape((8, 8), (4, 3))
    P, prior = region @ jorim.baselines.tikhonov(A, 0.5), jorim.Prior(2.0, var=0.5)
    problem = Problem(A, 0.1, prior=prior, P=P, target=region, affine=True)
    dense = {"P": P.to_dense(), "target": rows.toarray(), "affine": True}
    oracle = Oracle(A.to_dense(), 0.1, mean=np.full(64, 2.0), var=0.5, **dense)
    solution = lobpcg(problem, RANK)
    assert_optimal(solution, oracle, 1e-4)
    assert jorim.inverse(problem, solution)(np.ones((5, 8, 8))).shape == (5, 4, 3)
    best = jorim.baselines.bayes(problem, max_bytes=0)
    assert_is_inverse(best, oracle, oracle.inverse(12), True, atol=1e-8)


@pytest.mark.slow
def test_sweep_over_eta_for_pairs():
    problem, etas = state(PAIRS), [0.1, 1.0]
    solutions = jorim.sweep(lambda eta: problem.replace(eta=eta), etas, RANK)
    expected = [oracle_of(PAIRS | {"eta": eta}).f(RANK) for eta in etas]
    np.testing.assert_allclose(solutions.f, expected)


@pytest.mark.sample("True")
@pytest.mark.parametrize("stored", [True, False])
def test_track(stored):
    """Along targets from a stored P that brings the offset; along batches of pairs from none."""
    steps = [(with_target if stored else with_pairs)(seed, affine=True) for seed in (0, 1)]
    names = ("target", "mean") if stored else ("data", "images")
    params = {name: np.array([step[name] for step in steps]) for name in names}
    R = steps[0]["P"] if stored else None
    P, b = Affine(R, np.ones(Q)) if stored else None, normal(np.random.default_rng(0), (2, M))
    path = jorim.track(lambda p: state(steps[0] | p | {"affine": not stored}), params, P, 2, data=b)
    for index, step in enumerate(steps):
        oracle = oracle_of(steps[0] | {name: step[name] for name in names} | {"P": R})
        R = oracle.inverse(2)
        np.testing.assert_allclose(path.reconstructions[index], R @ b[index] + oracle.offset(R))
    assert_is_inverse(path.inverse, oracle, R, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis_type", "split"), [(AxisType.Auto, (None, "x")), (AxisType.Explicit, ("x",))]
)
def test_pairs_spread_over_devices(axis_type, split):
    mesh = jax.make_mesh((2,), ("x",), axis_types=(axis_type,))
    data = jax.device_put(PAIRS["data"], NamedSharding(mesh, PartitionSpec(*split)))
    problem, oracle = state(PAIRS | {"data": data}), oracle_of(PAIRS)
    solution = jorim.closed_form(problem, RANK)
    assert_optimal(solution, oracle, 1e-10)
    R = oracle.inverse(RANK)
    expected = np.nan_to_num(PAIRS["data"]) @ R.T + oracle.offset(R)
    np.testing.assert_allclose(jorim.inverse(problem, solution)(data), expected)


@pytest.mark.slow
def test_pyeits_greit_matrix_is_the_optimum_for_its_grid_weights():
    from pyeit import mesh
    from pyeit.eit import greit, protocol

    solver = greit.GREIT(mesh.create(16, h0=0.2), protocol.create(16))
    solver.setup(p=0.5, lamb=0.01, n=16)
    J, weights = solver.J, solver._compute_grid_weights(solver.xg, solver.yg)
    eta = np.sqrt(0.01 * np.sum(J**2, axis=1) ** 0.5)
    found = jorim.baselines.bayes(Problem(J, eta, target=weights.T)).to_dense()
    assert np.linalg.norm(found - solver.H) < 1e-12 * np.linalg.norm(solver.H)


DATA, IMAGES = np.ones((FEW, M)), np.ones((FEW, Q))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"images": IMAGES[1:]}, r"equally many examples.*\(10, 24\) and \(9, 7\)"),
        ({"data": DATA.T, "images": IMAGES.T}, "along the last, use np.moveaxis"),
        ({"data": DATA[:1], "images": IMAGES[:1]}, "at least two pairs"),
        ({"data": DATA[0], "images": IMAGES[0]}, "stacks of examples"),
        ({"data": DATA[:, :0]}, "stacks of examples"),
        ({"P": np.ones((M, Q))}, r"P must have shape \(7, 24\) to go with data.*transposed"),
        ({"observed": None}, "data must be finite"),
        ({"observed": ~OBSERVED}, "data must be finite.* at measurement 2, which is observed"),
        ({"images": IMAGES * np.nan}, "images must be finite"),
        ({"eta": -1.0}, "eta must not be negative"),
    ],
)
def test_bad_pairs(changes, message):
    with pytest.raises(ValueError, match=message):
        state(PAIRS | changes)


def test_other_mistakes():
    with pytest.raises(ValueError, match=r"target must have shape \(q, 9\).*\(9, 7\). Is it trans"):
        state(TARGET | {"target": TARGET["target"].T})
    with pytest.raises(
        ValueError, match=r"P must have shape \(7, 24\).*a target of shape \(7, 9\)"
    ):
        state(TARGET | {"P": np.ones((N, M))})
    with pytest.raises(ValueError, match=r"rank must be at most min\(m, q\) = 7"):
        jorim.solve(state(TARGET), Q + 1)
    with pytest.raises(TypeError, match="affine must be True or False"):
        state(TARGET | {"affine": jnp.ones(Q)})
    with pytest.raises(TypeError, match="replace takes eta, P, observed, affine, got prior"):
        state(PAIRS).replace(prior=jorim.Prior())
    with pytest.raises(ValueError, match=r"data must be finite.* at measurement 2"):
        state(PAIRS).replace(observed=None)
    assert repr(state(PAIRS)).startswith("Problem.from_pairs(data=(10, 24), images=(10, 7), eta=")
