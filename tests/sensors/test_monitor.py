"""`Monitor` against brute force, under JAX's transformations, and with awkward frames."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import refits
from gaussian import normal
from numpy.testing import assert_allclose, assert_array_equal
from refits import blurred, case_of

import jorim
from jorim.sensors import Monitor, importance, select

each_case = pytest.mark.parametrize("name", refits.CASES)


@pytest.fixture(scope="module")
def case():
    return refits.CASES["model"]()


@pytest.fixture(scope="module")
def monitor(case):
    return Monitor(case.problem, threshold=4, max_faults=3)


@each_case
@pytest.mark.sample("model", slow=["low_rank_pairs", "moments"])
def test_bayes_of_a_filled_frame_is_the_refit(name):
    case = case_of(name)
    frames = case.draw(4)
    lost = np.random.default_rng(0).random(frames.shape) < np.array([[0], [0.1], [0.3], [0.6]])
    filled = Monitor(case.problem).fill(np.where(lost, np.nan, frames))
    assert_allclose(filled, [*map(case.fill, frames, lost)], atol=1e-9)
    kept = case.observed[None] & ~lost
    assert_array_equal(np.asarray(filled)[kept], frames[kept])
    refit = jorim.baselines.bayes(case.problem.replace(observed=kept[3]))
    assert_allclose(jorim.baselines.bayes(case.problem)(filled[3]), refit(frames[3]), atol=1e-8)


@each_case
@pytest.mark.parametrize("grouped", ["singly", "in_groups"])
@pytest.mark.sample("singly-model", slow=["in_groups-complex_low_rank"])
def test_check_is_the_test_of_rosner(name, grouped):
    case = case_of(name)
    frames, m = case.draw(3), len(case.S)
    groups = refits.overlapping(m) if grouped == "in_groups" else np.eye(m, dtype=bool)
    frames[1, groups[1]] += 80
    frames[2, groups[3] | groups[5]] -= 200 * np.cos(np.arange(m))[groups[3] | groups[5]]
    frames[0, 10], frames[2, [0, 3, 8]] = np.inf, np.nan
    given = groups if grouped == "in_groups" else None
    check = Monitor(case.problem, groups=given, threshold=4, max_faults=3).check(frames)
    assert np.array_equal(check.faulty.any(axis=1), [False, True, True])
    for b, data, faulty, scores, misfit in zip(frames, *check, strict=True):
        present = case.observed & np.isfinite(b)
        b, kept = np.where(present, b, np.nan), present & ~np.asarray(faulty)
        assert_allclose(scores, case.scores(b, present, groups), rtol=1e-6, atol=1e-4)
        assert_array_equal(faulty, case.faults(b, groups, 4, 3))
        assert_allclose(data, case.fill(b, ~kept), atol=1e-8)
        assert_allclose(misfit, case.chi_squared(b, kept) / kept.sum(), rtol=1e-8)


@pytest.mark.slow
def test_inside_jit_a_frame_that_lacks_too_much_is_nan_and_spoils_no_other(case, monitor):
    frames = case.draw(4)
    frames[0, 5] += 50
    frames[1, :6], frames[2, :7], frames[3] = np.nan, np.nan, np.nan
    outside, (filled, inside) = (
        monitor.check(frames),
        jax.jit(lambda m, b: (m.fill(b), m.check(b)))(monitor, frames),
    )
    assert all(np.isfinite(field).all() for field in outside)
    for ours, theirs in zip(inside, outside, strict=True):
        assert_allclose(ours[:2], theirs[:2], atol=1e-10)
    assert_allclose(filled[1], case.fill(frames[1], np.isnan(frames[1])), atol=1e-10)
    assert all(np.isnan(x[2:]).all() for x in (filled, inside.data, inside.scores, inside.misfit))
    assert not inside.faulty[2:].any()


@pytest.mark.parametrize("name", ["model", "low_rank_pairs"])
@pytest.mark.sample(slow=["model"])
def test_vmap_and_scan_agree_with_a_stack(name):
    case = refits.CASES[name]()
    monitor, frames = Monitor(case.problem, max_faults=2), case.draw(3)
    frames[0, 4] += 100
    frames[1, 3], frames[2, ::5] = np.nan, np.nan
    scanned = jax.lax.scan(lambda _, b: (None, monitor.check(b)), None, frames)[1]
    for ours, theirs in zip(scanned, monitor.check(frames), strict=True):
        assert_allclose(ours, theirs, atol=1e-9)
    frames[2, ::2] = np.nan  # more than max_missing, which holds only inside jit
    assert_allclose(
        jax.vmap(monitor.fill)(frames), [case.fill(b, np.isnan(b)) for b in frames], atol=1e-9
    )


@pytest.mark.parametrize(
    "name", ["model", "low_rank_pairs", "complex_correlated", "complex_low_rank"]
)
@pytest.mark.sample(slow=["low_rank_pairs"])
def test_the_gradient_of_fill_in_the_data_and_in_the_problem(name):
    case = refits.CASES[name]()
    frames, A = case.draw(2), case.problem.A.to_dense()
    frames[0, :9], frames[1, 4] = np.nan, np.inf
    rng, kind = np.random.default_rng(0), complex if np.iscomplexobj(A) else float
    moves = [refits.draw(rng, x.shape, kind) for x in (frames, A)]

    def loss(steps):
        problem = case.problem._replace(A=jorim.operators.Dense(A + steps[1] * moves[1]))
        problem = problem.replace(eta=problem.eta * jnp.exp(steps[2]))
        return jnp.sum(jnp.abs(Monitor(problem).fill(frames + steps[0] * moves[0]) + 1) ** 2)

    differences = [(loss(1e-6 * e) - loss(-1e-6 * e)) / 2e-6 for e in np.eye(3)]
    assert_allclose(jax.grad(loss)(np.zeros(3)), differences, rtol=1e-5)


@pytest.mark.slow
def test_the_jacobian_of_fill_ignores_what_is_missing(case, monitor):
    b, lost = case.draw(1)[0], np.arange(24) % 5 == 0
    jacobian = jax.jacrev(monitor.fill)(np.where(lost, np.nan, b))
    assert_allclose(jacobian.T, [case.fill(e, lost) for e in np.eye(24)], atol=1e-10)


@pytest.mark.usefixtures("single_precision")
@pytest.mark.parametrize("m", [100, 300], ids=["dense", "low_rank"])
@pytest.mark.parametrize(("noise", "unit"), [(1e-2, 1e-12), (5e-4, 1.0), (1e-2, 1e12)])
@pytest.mark.sample(slow=["0.0005-1.0-dense", "*e-12-dense"])
def test_single_precision_in_any_units(m, noise, unit):
    case = blurred(m, noise, unit)
    clean = case.draw(200)
    frames, sizes = clean.copy(), [1e6, 1e20, 1 + 30 * noise / abs(clean[2, 40] / unit)]
    frames[:3, 40] *= sizes
    frames[0, 70] += 30 * noise * unit
    frames[3], frames[4], frames[5:, 10:14] = 0, np.nan, np.nan
    check = Monitor(case.problem).check(frames)
    assert all(np.isfinite(field).all() for field in check) and check.data.dtype == np.float32
    assert np.argwhere(check.faulty[:5]).tolist() == [[0, 40], [0, 70], [1, 40], [2, 40]]
    assert check.faulty[5:].sum() <= 1  # 0.05 are expected
    assert not check.data[3:5].any() and not check.scores[3:5].any()
    assert np.mean(check.misfit[5:]) == pytest.approx(1, abs=0.04)
    for j in (0, 1, 2, 5):
        lost = np.isnan(frames[j]) | check.faulty[j]
        assert_allclose(
            check.data[j], case.fill(clean[j], np.array(lost)), atol=0.05 * noise * unit
        )


@pytest.mark.usefixtures("single_precision")
@pytest.mark.parametrize("m", [100, 300], ids=["dense", "low_rank"])
@pytest.mark.sample(slow=["low_rank"])
def test_a_wide_gap_in_single_precision(m):
    case, lost = blurred(m, 5e-4), abs(np.linspace(-1, 1, m)) < 0.3
    frames = case.draw(20)
    best = np.array([case.fill(b, lost) for b in frames])
    monitor = Monitor(case.problem)
    filled, pull_back = jax.vjp(lambda b: monitor.fill(b, ~lost), frames)
    assert np.linalg.norm(filled - best) < 0.05 * np.linalg.norm(best - frames)
    assert np.isfinite(pull_back(filled)[0]).all()


@pytest.mark.slow
def test_a_frame_with_few_values_keeps_most_of_them(case, monitor):
    frames = case.draw(3)
    frames[:, :21] = np.nan
    frames[:, 21:] *= np.array([[1, 1e3, 1e6]])
    assert_array_equal(monitor.check(frames).faulty.sum(axis=1), 1)


@pytest.mark.slow
def test_frames_and_groups_in_the_shape_of_an_image():
    A = jorim.operators.Convolution(np.ones((3, 3)) / 9, (6, 8))
    problem = jorim.Problem(A, 0.01, prior=jorim.Prior(5.0, var=1.0), affine=True)
    flat = Monitor(problem.replace(A=A.to_dense()), groups=np.arange(48) % 8, threshold=3)
    frames = np.array(A(5 + normal(np.random.default_rng(0), (2, 3, 6, 8))))
    frames[0, 1, :, 4] = 0
    rows = np.arange(6)[:, None] != 2
    check = Monitor(problem, groups=np.arange(8), threshold=3).check(frames, rows)
    expected = flat.check(frames.reshape(6, 48), rows.repeat(8))
    assert [x.shape for x in check] == [(2, 3, 6, 8), (2, 3, 6, 8), (2, 3, 8), (2, 3)]
    assert check.faulty[0, 1, :, 4].sum() == check.faulty.sum() == 5
    for ours, theirs in zip(check, expected, strict=True):
        assert_allclose(ours.ravel(), theirs.ravel(), atol=1e-8)


def test_other_ways_to_say_what_is_missing(case, monitor):
    frames, lost = case.draw(4), np.arange(24) % 5 == 0
    expected, each = [case.fill(b, lost) for b in frames], np.tile(lost, (4, 1))
    for arguments in [(frames, ~lost), (frames, 1 - each), (np.ma.array(frames, mask=each),)]:
        assert_allclose(monitor.fill(*arguments), expected, atol=1e-10)
    assert_allclose(monitor.fill(frames[:1].T, ~lost[:, None])[:, 0], expected[0], atol=1e-10)
    assert monitor.fill(np.empty((0, 24))).shape == (0, 24)


@pytest.mark.slow
def test_a_long_stack_goes_in_batches(case, monitor):
    frames = case.draw(5001)
    frames[::2, 3], frames[-1, 7] = np.nan, 1e3
    check = monitor.check(frames)
    for ours, theirs in zip(check, monitor.check(frames[-3:]), strict=True):
        assert_allclose(ours[-3:], theirs, atol=1e-9)


@pytest.mark.slow
def test_zeros_in_eta_must_leave_S_invertible():
    A = normal(np.random.default_rng(0), (24, 10))
    A[1], eta = A[0], np.where(np.arange(24) < 2, 0, 0.1)
    for function in (Monitor, importance, lambda problem: select(problem, 2)):
        for noise in (eta, 0.0):
            with pytest.raises(ValueError, match="eta is zero"):
                function(jorim.Problem(A, noise))
    eta[1] = 0.1
    assert Monitor(jorim.Problem(A, eta)).fill(np.where(np.arange(24) == 1, np.nan, A[:, 0]))[
        1
    ] == pytest.approx(A[0, 0])


@pytest.mark.slow
def test_a_singular_S_inside_jit_gives_nan():
    fill = jax.jit(
        lambda eta: Monitor(jorim.Problem(np.ones((3, 1)), eta)).fill(
            [1, 1, np.nan][::-1] * np.ones(3)
        )
    )
    assert np.isnan(fill(0.0)).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p, m: Monitor(p.A), TypeError, "problem must be"),
        (lambda p, m: Monitor(p, groups=np.arange(5)), ValueError, r"groups .* \(24,\).* \(5,\)"),
        (lambda p, m: Monitor(p, groups=np.ones(24, bool)), ValueError, "groups must be"),
        (lambda p, m: Monitor(p, groups=np.arange(24) / 2), ValueError, "whole numbers"),
        (lambda p, m: jax.jit(lambda g: Monitor(p, groups=g))(np.arange(24)), TypeError, "traced"),
        (lambda p, m: Monitor(p, threshold=np.nan), ValueError, "threshold must be a positive"),
        (lambda p, m: Monitor(p, max_faults=0.5), TypeError, "max_faults must be an int"),
        (lambda p, m: Monitor(p, max_missing=-1), ValueError, "max_missing"),
        (lambda p, m: Monitor(p, max_bytes=1000), ValueError, r"needs about [\d,]+ bytes"),
        (lambda p, m: importance(p, max_bytes=1000), ValueError, r"needs about [\d,]+ bytes"),
        (lambda p, m: select(p, 1, max_bytes=1000), ValueError, r"needs about [\d,]+ bytes"),
        (lambda p, m: m.fill(np.ones((24, 3))), ValueError, r"\(\.\.\., 24\), got \(24, 3\)"),
        (lambda p, m: m.fill(np.ones(24), [3, 5]), TypeError, "For indices"),
        (lambda p, m: m.fill(np.ones(24), [1]), ValueError, "observed must have shape"),
        (lambda p, m: m.check(np.ones((3, 24)), np.ones((2, 24))), ValueError, r"got \(2, 24\)"),
    ],
)
def test_mistakes(call, error, message, case, monitor):
    with pytest.raises(error, match=message):
        call(case.problem, monitor)


def test_a_large_image_is_refused_at_once():
    problem = jorim.Problem(jorim.operators.Convolution(np.ones((3, 3)), (1024, 1024)), 0.1)
    for function in (Monitor, importance, lambda problem: select(problem, 2)):
        with pytest.raises(ValueError, match=r"needs about [\d,]+ bytes"):
            function(problem)


def test_a_mask_means_the_same_to_a_problem_a_monitor_and_select(case):
    problem = case.problem.replace(A=case.problem.A.reshape(10, (6, 4)), P=None)
    monitor, b, columns = Monitor(problem), case.draw(1).reshape(6, 4), np.array([1, 0, 1, 1])
    mask = np.tile(columns == 1, 6)
    assert_array_equal(problem.replace(observed=columns).observed, mask)
    assert_array_equal(select(problem, 0, required=columns).observed.ravel(), mask)
    assert_allclose(monitor.fill(b, columns).ravel(), case.fill(b.ravel(), ~mask), atol=1e-10)
    assert np.isnan(jax.jit(monitor.fill)(b, np.arange(24))).all()  # indices, and not a mask


def test_a_stream_compiles_nothing_after_its_first_frame(case, monitor):
    b, events = case.draw(1)[0], []

    def note(name, *_, **__):
        events.append(name)

    monitor.check(b), monitor.fill(b)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        for count in (1, 3, 6):
            lost = np.arange(24) < count
            for data in monitor.check(np.where(lost, np.nan, b)).data, monitor.fill(b, ~lost):
                assert_allclose(data, case.fill(b, lost), atol=1e-10)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not [name for name in events if "compile" in name]


@pytest.mark.slow
def test_one_export_serves_any_number_of_frames(case, monitor):
    any_stack = jax.ShapeDtypeStruct(jax.export.symbolic_shape("count, 24"), float)
    both = jax.export.export(jax.jit(lambda b: (monitor.fill(b), monitor.check(b).data)))(any_stack)
    frames, lost = case.draw(3), np.eye(3, 24, dtype=bool)
    for data in both.call(np.where(lost, np.nan, frames)):
        assert_allclose(data, [*map(case.fill, frames, lost)], atol=1e-10)


@pytest.mark.slow
def test_the_gradient_of_check_keeps_the_rejections(case, monitor):
    b, lost = case.draw(1)[0], np.isin(np.arange(24), [2, 5])
    b[2], b[5] = np.nan, 50
    data, misfit = jax.jacrev(lambda b: monitor.check(b)[::3])(b)
    assert_allclose(data.T, [case.fill(e, lost) for e in np.eye(24)], atol=1e-9)
    assert_allclose(misfit[~lost], 2 * case.weights(b, ~lost) / 22, atol=1e-9)
