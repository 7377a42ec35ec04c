"""`Monitor.from_recordings`, against the model from which the recordings were drawn."""

import jax
import numpy as np
import pytest
import refits
from numpy.testing import assert_array_equal
from refits import recording

from jorim.sensors import Monitor

S = refits.bumps() @ refits.bumps().T + 0.05**2 * np.eye(40)
BEST = np.diag(np.linalg.inv(S))[30] ** -0.5  # the least error in predicting sensor 30


def damaged(frames):
    """With 2 % of spikes from 20 times the noise, 5 % of gaps, and some frames of fill values."""
    rng = np.random.default_rng(5)
    frames = frames + (rng.random(frames.shape) < 0.02) * rng.uniform(1, 5, frames.shape)
    frames[rng.random(frames.shape) < 0.05] = np.nan
    frames[::50] = -9999
    return frames


def assert_as_good_as_the_model(monitor, units=1, margin=1.2, through=lambda b: b):
    frames, lost = recording(100, seed=1), np.arange(40) == 30
    good = through(frames) * units
    errors = (monitor.fill(good, ~lost) - good) / units
    assert np.sqrt(np.mean(errors[:, 30] ** 2)) < margin * BEST
    frames[:50, 9] += 0.75
    faulty = monitor.check(through(frames) * units).faulty
    assert faulty[:50, 9].all() and faulty.sum() <= 51


@pytest.mark.parametrize("eta", [0.05, None])
@pytest.mark.parametrize("mixed", [False, True], ids=["one_unit", "mixed_units"])
def test_gaps_and_spikes_do_no_harm(eta, mixed):
    units = 10.0 ** (np.arange(40)[None] % 5 * 6 - 12) if mixed else np.ones((1, 40))
    frames = damaged(recording(400)) * units
    assert_as_good_as_the_model(Monitor.from_recordings(frames, eta and eta * units[0]), units)


@pytest.mark.slow
def test_fewer_frames_than_sensors():
    frames = recording(32)
    frames[3, 9], frames[10, 30], frames[5, :4] = 14, -9999, np.nan
    assert_as_good_as_the_model(Monitor.from_recordings(frames), margin=1.5)


@pytest.mark.slow
def test_few_frames_with_many_gaps_and_a_given_eta_raise_no_false_alarms():
    """What is filled in is then less accurate than the noise, which the monitor must allow for."""
    frames = recording(32)
    frames[np.random.default_rng(0).random(frames.shape) < 0.12] = np.nan
    good = recording(100, seed=1)
    assert Monitor.from_recordings(frames, 0.05).check(good).faulty.sum() <= 2


@pytest.mark.slow
def test_a_long_recording_with_a_progress_bar(capsys):
    monitor = Monitor.from_recordings(damaged(recording(6000)), progress=True)
    assert_as_good_as_the_model(monitor)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("banks", [1, 2])
@pytest.mark.sample(slow=["1", "2"])
def test_an_average_reference(banks):
    def referenced(frames):
        parts = frames.reshape(len(frames), banks, -1)
        return (parts - parts.mean(axis=2, keepdims=True)).reshape(frames.shape)

    frames = referenced(recording(400))
    frames[np.random.default_rng(0).random(frames.shape) < 0.01] = np.nan
    assert_as_good_as_the_model(Monitor.from_recordings(frames), through=referenced)


@pytest.mark.slow
def test_sensors_that_cannot_be_checked_are_named_and_their_values_are_kept():
    frames = damaged(recording(400))
    frames[:, 2], frames[:, 4] = 7, np.nan
    frames[:, 12] = np.random.default_rng(0).normal(0, 3, 400)
    with pytest.warns(UserWarning) as caught:
        monitor = Monitor.from_recordings(frames)
    assert [str(warning.message).rpartition(": ")[2] for warning in caught] == ["2, 4", "12"]
    b = recording(100, seed=1)
    b[0, 2] = np.nan
    assert_array_equal(monitor.check(b).data[:, [2, 4]], np.nan_to_num(b[:, [2, 4]], nan=7))


def test_a_table_must_keep_its_columns():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(recording(400), columns=[f"s{j}" for j in range(40)])
    monitor = Monitor.from_recordings(table, 0.05)
    for call, message in [
        (lambda: monitor.check(table[sorted(table)]), "their order differs"),
        (lambda: monitor.fill(table.iloc[0][::-1]), "their order differs"),
        (lambda: monitor.fill(table, table.notna()[sorted(table)]), "observed must have"),
        (lambda: monitor.screen(table.rename(columns={"s3": "t"})), "lacks s3 .* unknown t"),
        (lambda: Monitor.from_recordings(table, table.std()[::-1]), "eta must have"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert_array_equal(monitor.fill(table[:100]), table[:100])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda b: Monitor.from_recordings(b[:3]), ValueError, "at least 4 frames"),
        (lambda b: Monitor.from_recordings(b[0]), ValueError, "at least 4 frames"),
        (lambda b: Monitor.from_recordings(0 * b), ValueError, "two sensors that vary"),
        (lambda b: Monitor.from_recordings(b, 0), ValueError, "eta must be positive"),
        (lambda b: Monitor.from_recordings(b, np.ones(5)), ValueError, r"eta .* \(40,\)"),
        (lambda b: Monitor.from_recordings(b, rank=3), TypeError, "unknown option 'rank'"),
        (lambda b: Monitor.from_recordings(b, max_bytes=100), ValueError, "needs about"),
        (lambda b: jax.jit(Monitor.from_recordings)(b), TypeError, "outside jit"),
    ],
)
def test_mistakes(call, error, message):
    with pytest.raises(error, match=message):
        call(recording(10))
