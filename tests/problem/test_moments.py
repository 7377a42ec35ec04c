"""`Moments` and `Problem.from_moments`, against the oracle for the pairs themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from estimates import FEW, MANY, OBSERVED, RANK, M, Q, assert_is_inverse, oracle_of, with_pairs
from numpy.testing import assert_allclose

import jorim
from jorim import Moments, Problem
from jorim.baselines import bayes

PAIRS = with_pairs(count=MANY)
DATA, IMAGES = np.nan_to_num(PAIRS["data"], nan=1.0), PAIRS["images"]  # some channels are constant
CASES = {
    "many": PAIRS,
    "few affine": with_pairs(affine=True),
    "few without noise": with_pairs() | {"eta": 0.0},
    "complex affine": with_pairs(complex_=True, affine=True, count=MANY),
}


def in_batches(data, images, size=FEW):
    return [Moments(data[i : i + size], images[i : i + size]) for i in range(0, len(data), size)]


def from_moments(data, images, size=FEW, **rest):
    return Problem.from_moments(sum(in_batches(data, images, size)), **rest)


def ridge(data, images, eta, weights=None):
    """R, c and f of weighted ridge regression with an offset, in double precision."""
    data, images = np.asarray(data, float), np.asarray(images, float)
    w = np.ones(len(data)) / len(data) if weights is None else weights / weights.sum()
    B, X = data - w @ data, images - w @ images
    R = np.linalg.solve(B.T * w @ B + eta**2 * np.eye(B.shape[1]), B.T * w @ X).T
    f = w @ np.sum((B @ R.T - X) ** 2, axis=1) + eta**2 * np.sum(R**2)
    return R, w @ images - R @ (w @ data), f


@pytest.mark.sample("*-many", slow=["1-few*"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("size", [1, FEW])
def test_same_inverse_and_f_however_the_pairs_are_cut(case, size):
    arguments = CASES[case]
    problem, pairs = from_moments(**arguments, size=size), Problem.from_pairs(**arguments)
    solution, expected = jorim.solve(problem, RANK), jorim.solve(pairs, RANK)
    assert_allclose(solution.history, expected.history, rtol=1e-9)
    R = jorim.inverse(pairs, expected)
    matrix = (R.linear if problem.affine else R).to_dense()
    assert_is_inverse(
        jorim.inverse(problem, solution), oracle_of(arguments), matrix, problem.affine
    )
    frame = np.linspace(-1, 2, M)
    assert_allclose(bayes(problem)(frame), bayes(pairs)(frame), atol=1e-9)


@pytest.mark.slow
def test_every_measure_of_the_error_includes_what_no_inverse_can_remove():
    problem, pairs = from_moments(**PAIRS), Problem.from_pairs(**PAIRS)
    solution = jorim.solve(problem, RANK)
    expected = jorim.error_variance(pairs, solution)
    assert_allclose(jorim.error_variance(problem, solution, probes=2), expected)
    assert_allclose(jorim.assess(problem, jorim.inverse(problem, solution))[0], expected)
    f, error = jorim.estimate_objective(problem, solution.X, solution.Y)
    assert abs(f - expected.sum()) < 4 * error < problem._origin.unexplained.sum()
    assert_allclose(jorim.objective(problem.replace(P=None)), np.sum(IMAGES**2) / MANY)


@pytest.mark.slow
@pytest.mark.usefixtures("single_precision")
def test_an_eta_below_the_rounding_of_singular_moments_shows_in_the_status():
    data = DATA[:FEW] @ np.random.default_rng(0).normal(np.ones((M, M)), 0.02)
    problem = from_moments(data, IMAGES[:FEW], eta=0.05 * data.std(), affine=True)
    assert jorim.solve(problem, RANK).converged
    with pytest.warns(jorim.ConvergenceWarning, match="Raise eta") as caught:
        jorim.solve(problem.replace(eta=3e-4 * data.std()), RANK)
    assert "prior" not in str(caught[0].message)


@pytest.mark.slow
def test_the_matrix_free_solver():
    problem, f = from_moments(**PAIRS), jorim.solve(Problem.from_pairs(**PAIRS), RANK).f
    assert_allclose(jorim.solve(problem, RANK, matrix_free=True, probes=2).f, f, rtol=1e-4)


def test_forgetting_in_a_scan_is_weighted_regression():
    def step(seen, batch):
        return 0.7 * seen + Moments(*batch), None

    batches = DATA.reshape(-1, FEW, M), IMAGES.reshape(-1, FEW, Q)
    seen, _ = jax.lax.scan(step, Moments.empty(M, Q), batches)
    weights = np.repeat(0.7 ** np.arange(MANY // FEW)[::-1], FEW)
    R, c, f = ridge(DATA, IMAGES, 0.4, weights)
    problem = Problem.from_moments(seen, 0.4, affine=True)
    found = bayes(problem)
    assert_allclose(seen.count, weights.sum())
    assert_allclose(found.linear.to_dense(), R, atol=1e-12)
    assert_allclose(found.offset, c)
    assert_allclose(jorim.assess(problem, found).error_variance.sum(), f)
    assert_allclose((np.float64(2) * seen + seen * 3).count, 5 * seen.count)


@pytest.mark.usefixtures("single_precision")
@pytest.mark.sample(slow=["1e-12"])
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_single_pairs_with_a_large_mean_in_float32(unit):
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((50_000, 4))
    data = (unit * (1000 + signal)).astype(np.float32)
    images = (signal @ rng.standard_normal((4, 3)) + rng.normal(300, 0.3, (50_000, 3))).astype("f")
    stream = data[:, None], images[:, None]
    seen, _ = jax.lax.scan(lambda a, pair: (a + Moments(*pair), None), Moments.empty(4, 3), stream)
    found, (R, c, _) = (
        bayes(Problem.from_moments(seen, 0.1 * unit, affine=True)),
        ridge(data, images, 0.1 * unit),
    )
    assert found.dtype == np.float32
    assert_allclose(found.linear.to_dense() * unit, R * unit, atol=1e-4)
    # What was learned, apart from the rounding of Rb + c, which depends on the order of the sum.
    frames, matrix = data[:100].astype(float), np.asarray(found.linear.to_dense(), float)
    learned = frames @ matrix.T + np.asarray(found.offset, float)
    assert_allclose(learned, frames @ R.T + c, atol=1e-3)
    terms, roundoff = frames.shape[1] + 1, np.finfo(np.float32).eps / 2
    bound = terms * roundoff * (abs(frames) @ abs(matrix.T) + abs(c)[None])
    assert np.all(abs(np.asarray(found(data[:100])) - learned) <= bound)


def assert_are_weighted_moments(found, data, images, weights):
    z = np.hstack([data, images]).astype(float)
    mean = weights @ z / weights.sum()
    scatter, m = (z - mean[None]).T * weights[None] @ (z - mean[None]), data.shape[1]
    assert found.count.dtype == np.float32
    assert_allclose(found.count, weights.sum(), rtol=3e-7)
    assert_allclose(np.float64(found._mean) + np.float64(found._remainder), mean, atol=1e-6, rtol=0)
    assert_allclose(found._scatter, scatter[:, :m], atol=1e-6 * scatter.max(), rtol=0)
    assert_allclose(found._squares, np.diag(scatter)[m:], rtol=1e-6)


def long_stream(count):
    signal = np.random.default_rng(0).standard_normal((count, 3)).astype(np.float32)
    signal *= np.linspace(0.5, 1.5, count, dtype=np.float32)[:, None]
    return 151 + signal[:, :2], signal[:, 1:].sum(axis=1, keepdims=True)


@pytest.mark.usefixtures("single_precision")
@pytest.mark.sample("0.99999999-1e+08", slow=["*"])
@pytest.mark.parametrize(
    ("factor", "earlier"), [(1, 1e8), (1 - 1e-8, 1e8), (1 - 1e-4, 1)], ids="{:.8g}".format
)
def test_a_float32_stream_is_as_accurate_as_one_batch(factor, earlier):
    """The first batch has the weight of many pairs, so that each further pair is below its ulp."""
    (data, images), first = long_stream(100_100), 100

    def step(seen, pair):
        return Moments(*pair) + factor * seen, None

    start = earlier / first * Moments(data[:first], images[:first])
    seen, _ = jax.lax.scan(step, start, (data[first:, None], images[first:, None]))
    weights = float(factor) ** np.arange(len(data))[::-1]
    weights[:first] = weights[first - 1] * np.float32(earlier / first)
    assert_are_weighted_moments(seen, data, images, weights)


@pytest.mark.usefixtures("single_precision")
def test_one_long_batch_of_few_measurements_in_float32():
    data, images = long_stream(10**6)
    assert_are_weighted_moments(Moments(data, images), data, images, np.ones(10**6))


@pytest.mark.usefixtures("single_precision", "optimized")
def test_moments_that_jit_closes_over_keep_their_remainders():
    data, images = long_stream(55)
    data += 1e6
    start = 2.0**25 * Moments(data[:50], images[:50])
    seen = jax.jit(lambda *batch: start + Moments(*batch))(data[50:], images[50:])
    assert_are_weighted_moments(seen, data, images, np.where(np.arange(55) < 50, 2.0**25, 1))
    assert seen._sum_remainders[0] == 5


def test_single_and_double_precision_pool_to_double():
    single = Moments(np.float32(DATA[:FEW]), np.float32(IMAGES[:FEW]))
    total = 2.0**30 * single + single + Moments(DATA[:FEW], IMAGES[:FEW])
    assert total.count == FEW * (2**30 + 2)


@pytest.mark.sample(slow=["few"])
@pytest.mark.parametrize("count", [FEW, MANY], ids=["few", "many"])
def test_derivatives_are_those_of_the_pairs_even_where_the_covariance_is_singular(count):
    def gradients(state):
        def loss(data, images):
            R = bayes(state(data, images, eta=0.4, P=PAIRS["P"], affine=True))
            return jnp.sum(R(jnp.linspace(-1, 2, M)) ** 2) + jorim.objective(
                state(data, images, eta=0.4, P=R)
            )

        return jax.jit(jax.grad(loss, (0, 1)))(DATA[:count], IMAGES[:count])

    def in_two(data, images, **rest):
        return from_moments(data, images, count // 2, **rest)

    for found, expected in zip(gradients(in_two), gradients(Problem.from_pairs), strict=True):
        assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.sample(slow=["Explicit"])
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_batches_that_are_sharded(kind):
    mesh = jax.make_mesh((4,), ("pairs",), axis_types=(getattr(jax.sharding.AxisType, kind),))
    batch = jax.device_put((DATA, IMAGES), jax.NamedSharding(mesh, jax.P("pairs")))
    found = Moments.empty(M, Q) + 0.5 * Moments(*batch)
    problem = Problem.from_moments(found, 0.4, affine=True)
    R, c, f = ridge(DATA, IMAGES, 0.4)
    assert_allclose(jorim.objective(problem, R, np.eye(M)), f)
    assert_allclose(bayes(problem)(DATA), DATA @ R.T + c, atol=1e-9)


def test_pixels_that_are_missing_throughout_keep_P():
    arguments = PAIRS | {"images": np.ma.array(IMAGES, mask=np.tile(np.arange(Q) == 2, (MANY, 1)))}
    problem, pairs = from_moments(**arguments), Problem.from_pairs(**arguments)
    assert_allclose(bayes(problem).to_dense(), bayes(pairs).to_dense(), atol=1e-12)
    assert_allclose(bayes(problem).to_dense()[2], PAIRS["P"][2] * OBSERVED, atol=1e-12)
    assert_allclose(jorim.objective(problem), jorim.objective(pairs))


def spoilt(array, rows, value=np.nan):
    array = array[:FEW].copy()
    array[rows, 3] = value
    return array


@pytest.mark.parametrize(
    ("data", "images", "message"),
    [
        (spoilt(DATA, 4), IMAGES[:FEW], "data must be finite.* measurement 3 of pair 4"),
        (spoilt(0 * DATA, 0), IMAGES[:FEW], "data must be finite.* measurement 3 of pair 0"),
        (DATA[:FEW], spoilt(IMAGES, ..., np.inf), "images must be finite.* pixel 3 of pair 0"),
        (DATA[:FEW], np.nan * IMAGES[:FEW], "some pixel must be left"),
        (spoilt(DATA, ...), IMAGES[:FEW], "measurement 3 of data is NaN or masked in one"),
        (DATA[:FEW], spoilt(IMAGES, ...), "pixel 3 of images is NaN or masked in one"),
        (1e200 * DATA[:FEW], IMAGES[:FEW], "overflow float64"),
        (DATA[:FEW, :5], IMAGES[:FEW], r"same shapes, got data \(24,\).* and data \(5,\)"),
        (DATA[0], IMAGES[0], "must be stacks of examples"),
        (DATA[:0], IMAGES[:0], "at least one pair"),
    ],
)
def test_a_bad_batch_is_named_and_spoils_nothing(data, images, message):
    seen = Moments(DATA[:FEW], IMAGES[:FEW])
    with pytest.raises(ValueError, match=message):
        seen += Moments(data, images)
    problem = Problem.from_moments(seen, 0.4)
    assert_allclose(jorim.objective(problem), np.sum(IMAGES[:FEW] ** 2) / FEW)


def test_a_fault_under_jit_shows():
    pool = jax.jit(lambda data: Moments(DATA[:FEW], IMAGES[:FEW]) + Moments(data, IMAGES[:FEW]))
    risk = jax.jit(lambda moments: jorim.objective(Problem.from_moments(moments, 0.4)))
    for data in (spoilt(DATA, 4), spoilt(DATA, ...)):
        assert np.isnan(risk(pool(data)))
        with pytest.raises(ValueError, match="moments must be finite"):
            Problem.from_moments(pool(data), 0.4)
    assert np.isnan(risk(Moments.empty(M, Q)))


def test_mistakes_are_named():
    seen, lacking = Moments(DATA[:FEW], IMAGES[:FEW]), in_batches(PAIRS["data"], IMAGES)[0]
    mistakes = {
        "count is 0": lambda: Problem.from_moments(0 * seen, 0.4),
        "measurement 2, in every pair": lambda: Problem.from_moments(lacking, 0.4),
        "measurement 2, which is observed": lambda: Problem.from_moments(
            lacking, 0.4, observed=np.ones(M, bool)
        ),
        "must not be negative": lambda: -1 * seen,
        "underflow": lambda: Problem.from_moments(Moments(1e-170 * DATA[:FEW], IMAGES[:FEW]), 0),
        r"moments of data of shape \(24,\)": lambda: Problem.from_moments(seen, 0.4, P=np.eye(3)),
        "got a stack": lambda: Problem.from_moments(jax.tree.map(lambda x: x[None], seen), 0.4),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
    with pytest.raises(TypeError, match=r"moments must be a jorim\.Moments, got list"):
        Problem.from_moments([seen], 0.4)
