"""`parameters.cross_validate`, against refitting without each group in turn."""

import os
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from estimates import CASES, FEW, MANY, with_pairs

import jorim
from jorim.parameters import cross_validate


def held_out_error(eta, data, images, P, observed, affine, groups):
    data, total = data[:, observed], 0
    misfit = images - data @ P[:, observed].T
    for label in np.unique(groups):
        out = groups == label
        B, D = (x - affine * x[~out].mean(axis=0) for x in (data, misfit))
        penalty = np.sum(~out) * eta**2 * np.eye(B.shape[1])
        update = np.linalg.solve(B[~out].conj().T @ B[~out] + penalty, B[~out].conj().T @ D[~out])
        total += np.linalg.norm(B[out] @ update - D[out]) ** 2
    return total


def by_refitting(arguments, groups=None):
    groups = np.arange(len(arguments["data"])) if groups is None else np.asarray(groups)

    def error(log_eta):
        return held_out_error(np.exp(log_eta), **arguments, groups=groups)

    best = min(np.linspace(-5, 4, 40), key=error)
    return np.exp(scipy.optimize.minimize_scalar(error, bounds=(best - 0.3, best + 0.3)).x)


def without_eta(arguments):
    return {name: value for name, value in arguments.items() if name != "eta"}


PAIRS = without_eta(CASES["few affine pairs"])


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize(("count", "complex_"), [(FEW, False), (MANY, True)])
@pytest.mark.parametrize("sizes", [None, [0.2, 0.1, 0.2, 0.5], [0.7, 0.3]])
def test_it_finds_what_refitting_finds(count, complex_, affine, sizes):
    arguments, groups = without_eta(with_pairs(3, complex_, affine, count)), None
    if sizes:
        labels = np.repeat(list("abcd")[: len(sizes)], [round(count * size) for size in sizes])
        groups = list(np.random.default_rng(0).permutation(labels))
    found = cross_validate(**arguments, groups=groups)
    assert found == pytest.approx(by_refitting(arguments, groups), rel=1e-3)


def test_under_jit_vmap_and_grad():
    members = [without_eta(with_pairs(seed, affine=True)) for seed in (0, 3)]
    stack = {name: np.array([m[name] for m in members]) for name in ("data", "images", "P")}
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda values: cross_validate(**PAIRS | values))))
    etas, gradients = both(stack)
    np.testing.assert_allclose(etas, [by_refitting(member) for member in members], rtol=1e-3)
    assert not any(np.any(gradient) for gradient in gradients.values())


def test_it_has_the_units_of_the_data(single_precision):
    scaled = {"data": 1e-12 * PAIRS["data"], "images": 1e12 * PAIRS["images"]}
    found = cross_validate(**PAIRS | scaled | {"P": 1e24 * PAIRS["P"]})
    assert found.dtype == np.float32
    assert 1e12 * found == pytest.approx(by_refitting(PAIRS), rel=1e-2)


def noisy_pairs(count=MANY, measurements=48, pixels=4, seed=1):
    """Noisy data and noisy images of four hidden variables."""
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=(count, 4))
    data, images = (hidden @ rng.normal(size=(4, size)) for size in (measurements, pixels))
    return data + rng.normal(size=data.shape), images + rng.normal(size=images.shape)


def by_least_squares(data, images, recordings=None, groups=None):
    """Refit without each group, by an SVD, after centring each recording on what is left of it."""
    groups, folds = np.arange(len(data)) if groups is None else groups, []
    for out in (groups == label for label in np.unique(groups)):
        B, D = data.copy(), images.copy()
        for own in () if recordings is None else (recordings == r for r in np.unique(recordings)):
            if np.any(own & ~out):
                B[own] -= data[own & ~out].mean(axis=0)
                D[own] -= images[own & ~out].mean(axis=0)
        U, sigma, Vt = np.linalg.svd(B[~out], full_matrices=False)
        folds.append((B[out] @ Vt.T, sigma, U.T @ D[~out], D[out], np.sum(~out)))

    def error(log_eta):
        eta = np.exp(log_eta)
        return sum(np.sum((B * (s / (s**2 + k * eta**2)) @ C - D) ** 2) for B, s, C, D, k in folds)

    best = min(np.linspace(-5, 4, 40), key=error)
    return np.exp(scipy.optimize.minimize_scalar(error, bounds=(best - 0.3, best + 0.3)).x)


def centred(array, recordings):
    return array - np.array([array[recordings == own].mean(axis=0) for own in recordings])


RECORDINGS = np.repeat(range(4), [6, 10, 11, 13])


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize(
    ("recordings", "groups"),
    [
        (np.zeros(MANY), None),
        (RECORDINGS, None),
        (np.random.default_rng(0).permutation(RECORDINGS), None),
        (RECORDINGS, np.arange(MANY) // 2),
        (RECORDINGS, RECORDINGS),
    ],
    ids=["together", "by recording", "shuffled", "in groups", "left out by recording"],
)
def test_pairs_that_were_centred_beforehand(recordings, groups, affine):
    data, images = (centred(array, recordings) for array in noisy_pairs())
    found = cross_validate(data, images, affine=affine, groups=groups)
    assert found == pytest.approx(by_least_squares(data, images, recordings, groups), rel=1e-3)


def test_pairs_that_were_centred_in_single_precision(single_precision):
    data, images = (centred(np.float32(1000 + array), RECORDINGS) for array in noisy_pairs())
    expected = by_least_squares(*noisy_pairs(), RECORDINGS)
    assert cross_validate(data, images) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pairs_without_their_trend_are_still_regularized(dtype):
    for pairs in (noisy_pairs(seed=seed) for seed in range(8)):  # each is rounded differently
        data, images = (scipy.signal.detrend(array, axis=0).astype(dtype) for array in pairs)
        assert 0.5 < cross_validate(data, images) / by_least_squares(*pairs) < 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("baseline", "unit"), [(1e4, 1), (0, 1e9)])
def test_data_on_a_baseline_or_in_mixed_units(baseline, unit, dtype):
    data, images = noisy_pairs()
    data = (baseline + data * np.r_[unit, np.ones(47)]).astype(dtype)
    expected = by_least_squares(data.astype(float), images)
    assert cross_validate(data, images.astype(dtype)) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("groups", [None, np.arange(MANY) // 5])
def test_more_pixels_than_the_search_first_looks_at(groups):
    data, images = noisy_pairs(measurements=20, pixels=90)
    expected = by_least_squares(data, images, groups=groups)
    assert cross_validate(data, images, groups=groups) == pytest.approx(expected, rel=1e-3)


def test_a_channel_that_only_one_pair_excites():
    data, images = noisy_pairs(measurements=20, pixels=90)
    data[1:, 0] = 0
    assert cross_validate(data, images) == pytest.approx(by_least_squares(data, images), rel=1e-3)


def with_a_channel_of_one_group(data):
    data[50:, 0] = 0
    return data


LARGE_GROUPS = {
    "plain": (lambda data: data, True),
    "average reference": (lambda data: data - data.mean(axis=1, keepdims=True), True),
    "a channel of one group": (with_a_channel_of_one_group, True),
    "mixed units": (lambda data: data * np.r_[1e9, np.ones(19)][None], False),
    "very large mean": (lambda data: data + 3e5, False),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", LARGE_GROUPS)
def test_large_groups_are_left_out_by_their_sums_where_those_suffice(case, dtype, monkeypatch):
    (data, images), (change, by_sums) = noisy_pairs(200, 20), LARGE_GROUPS[case]
    data, groups = change(data).astype(dtype), np.arange(200) // 50
    if by_sums:
        monkeypatch.delattr("jorim.parameters._cross_validation.HeldOutError")
    found = cross_validate(data, images.astype(dtype), groups=groups)
    expected = by_least_squares(data.astype(float), images, groups=groups)
    assert found == pytest.approx(expected, rel=1e-3 if by_sums else 2e-2)


def test_large_groups_of_pairs_that_were_centred():
    together, groups = np.zeros(200), np.arange(200) // 50
    data, images = (centred(array, together) for array in noisy_pairs(200, 20))
    expected = by_least_squares(data, images, together, groups)
    assert cross_validate(data, images, groups=groups) == pytest.approx(expected, rel=1e-3)


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, jorim
rng = np.random.default_rng(0)
data = rng.normal(size=(400, 100))
images = data @ rng.normal(size=(100, 100)) + 5 * rng.normal(size=(400, 100))
rule, late = jax.jit(jorim.parameters.cross_validate), jax.jit(lambda x: x @ np.eye(100))
etas = [float(rule(data, late(images))) for _ in range(20)]
assert np.allclose(etas, jorim.parameters.cross_validate(data, images), rtol=1e-3)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot choose the cores")
def test_under_jit_on_one_core():
    subprocess.run([sys.executable, "-c", ON_ONE_CORE], check=True, timeout=300)


def test_a_minimum_at_the_rounding_errors_gives_a_warning():
    data, images = (np.float32(array[:4].repeat(10, axis=0)) for array in noisy_pairs())
    weights = np.random.default_rng(0).random((MANY, MANY), np.float32)
    with pytest.warns(jorim.ConvergenceWarning, match="does not regularize"):
        cross_validate(weights @ data, weights @ images)


def test_the_ends_of_the_range():
    data = np.random.default_rng(0).standard_normal((MANY, 3))
    with pytest.warns(jorim.ConvergenceWarning, match="does not regularize"):
        assert cross_validate(data, data[:, :2]) < 0.02  # an exact map needs no eta
    with pytest.warns(jorim.ConvergenceWarning, match="leaves P as it is"):
        assert cross_validate(np.ones((2, 1)), [[1.0], [-1.0]]) > 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"groups": [0, 1]}, "one label for each of 10 pairs"),
        ({"groups": np.zeros(FEW)}, "at least two different labels"),
        ({"groups": np.r_[np.nan, 1:FEW]}, "NaN or masked"),
        ({"data": np.zeros_like(PAIRS["data"])}, "must not be all zero"),
        ({"images": PAIRS["images"][1:]}, "equally many examples"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(ValueError, match=message):
        cross_validate(**PAIRS | changes)


def as_folds(arguments, groups):
    rest = {name: value for name, value in arguments.items() if name not in ("data", "images")}
    data, images = arguments["data"], arguments["images"]
    return [jorim.Moments(data[groups == g], images[groups == g]) for g in np.unique(groups)], rest


@pytest.mark.sample("10-False-True", slow=["40-True-False"])
@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize(("count", "complex_"), [(FEW, False), (MANY, True)])
def test_folds_of_moments_give_what_refitting_finds(count, complex_, affine):
    arguments = without_eta(with_pairs(3, complex_, affine, count))
    groups = np.arange(count) % 5 // 2  # of two sizes
    folds, rest = as_folds(arguments, groups)
    assert cross_validate(folds, **rest) == pytest.approx(by_refitting(arguments, groups), rel=1e-3)
    found = cross_validate(folds, **rest, groups=["a", "b", "a"])
    assert found == pytest.approx(by_refitting(arguments, groups % 2), rel=1e-3)


@pytest.mark.slow
def test_folds_in_float32_and_under_jit(single_precision):
    groups, arguments = np.arange(MANY) % 4, without_eta(with_pairs(3, False, True, MANY))
    moved = {"data": 1e-12 * (1000 + arguments["data"]), "P": 1e12 * arguments["P"]}
    folds, rest = as_folds(arguments | moved, groups)
    found = jax.jit(lambda folds: cross_validate(folds, **rest))(folds)
    assert found.dtype == np.float32
    assert 1e12 * found == pytest.approx(by_refitting(arguments, groups), rel=1e-2)


def test_folds_of_pairs_that_were_centred_get_an_offset():
    groups, arguments = np.arange(FEW) % 5 // 2, without_eta(with_pairs(3, affine=True))
    centred = {name: arguments[name] - arguments[name].mean(0) for name in ("data", "images")}
    folds, rest = as_folds(arguments | centred | {"affine": False}, groups)
    assert cross_validate(folds, **rest) == pytest.approx(by_refitting(arguments, groups), rel=1e-3)


@pytest.mark.slow
def test_the_host_holds_only_a_few_folds_at_a_time():
    data, images = noisy_pairs(50 * 40, 30, 1000)
    folds = [jorim.Moments(data[i::50], images[i::50]) for i in range(50)]
    cross_validate(folds[:2])
    tracemalloc.start()
    cross_validate(folds)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * sum(fold._scatter.nbytes for fold in folds)


def test_mistakes_with_folds_are_named():
    folds, rest = as_folds(PAIRS, np.arange(FEW) % 5 // 2)
    for data in (folds[0], PAIRS["data"]):
        with pytest.raises(TypeError, match="without images, data must be a list of jorim"):
            cross_validate(data, **rest)
    with pytest.raises(TypeError, match="images must be left out"):
        cross_validate(folds, PAIRS["images"], **rest)
    with pytest.raises(ValueError, match="at least two folds"):
        cross_validate(folds[:1], **rest)
    with pytest.raises(ValueError, match="fold 1 must hold some pairs"):
        cross_validate([folds[0], 0 * folds[1]], **rest)
