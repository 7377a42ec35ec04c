"""Sensors on measured data, against figures that were obtained with NumPy and with PySensors."""

import _common
import bolometry
import jax
import numpy as np
import pytest
import repair_from_frames
import scipy.io
import scipy.signal

import jorim
from jorim.sensors import Monitor, select

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimized")]


@pytest.mark.parametrize("double", [False, True], ids=["float32", "float64"])
@pytest.mark.sample(slow=["float32"])
def test_the_power_and_the_images_of_the_tcv_shots(double, data_folder):
    chords, wall, shots = bolometry.published(data_folder / "tcv")
    with jax.enable_x64(double):
        results = bolometry.analyse(bolometry.instrument(chords, wall), shots)
    errors = bolometry.report(shots, results)
    assert errors[bolometry.IGNORED][0] > 0.5
    assert np.all(errors[bolometry.CHECKED] < [0.03, 0.14, 0.4])
    assert np.all(errors[bolometry.SCREENED] < [0.012, 0.12, 0.2])


@pytest.mark.parametrize(("gain", "least"), [(0, 128), (1.5, 115)])
@pytest.mark.sample(slow=[])
def test_a_failed_electrode_of_the_tank_has_the_highest_score(gain, least, data_folder):
    tank, problem = _common.load_tank(data_folder / "eit_tank.npz")
    electrodes, frames = tank["uses_electrode"], tank["data"][None]
    monitor = Monitor(problem, groups=electrodes, max_faults=0)
    scores = monitor.check(np.where(electrodes[:, None], gain * frames, frames)).scores
    assert np.sum(np.argmax(scores, axis=-1) == np.arange(32)[:, None]) >= least


def test_a_failed_electrode_in_the_lungs_has_the_highest_score(data_folder):
    earlier, later = repair_from_frames.measured(data_folder / "if_data_2003.zip")
    drive, k = np.divmod(np.arange(208), 13)
    involved = np.array([drive, drive + 1, drive + k + 2, drive + k + 3]) % 16
    electrodes = np.array([(involved == e).any(axis=0) for e in range(16)])
    problem = jorim.Problem.from_pairs(earlier, earlier, 0.003)
    monitor = Monitor(problem, groups=electrodes, max_faults=0)
    # A frame is a voltage over its mean, less 1.
    failed = [monitor.check(np.where(lost[None], -1, later)).scores for lost in electrodes]
    assert np.mean(np.argmax(failed, axis=-1) == np.arange(16)[:, None]) >= 0.994
    assert np.percentile(monitor.check(later).scores.max(axis=1), 99) < 2.3
    monitor = Monitor(problem, groups=electrodes)
    for lost in (np.zeros(208, bool), *electrodes[::5]):
        assert np.array_equal(monitor.screen(np.where(lost[None], -1, later)).faulty, lost)


def test_screening_finds_spoilt_eeg_channels(data_folder):
    samples = np.fromfile(data_folder / "eeglab" / "eeglab_data.fdt", "<f4").reshape(-1, 32)
    high_pass = scipy.signal.butter(4, 1, "high", fs=128, output="sos")
    samples = scipy.signal.sosfiltfilt(high_pass, np.delete(samples, [1, 5], axis=1), axis=0)
    monitor, rng = Monitor.from_recordings(samples[:15000], 1.0), np.random.default_rng(0)
    windows = samples[15000 : 15000 + 12 * 1280].reshape(12, 1280, 30)
    assert not any(monitor.screen(window).faulty.any() for window in windows)
    for fault in (
        lambda b: 0 * b,
        lambda b: b + 0.5 * b.std(axis=0, keepdims=True) * rng.standard_normal(b.shape),
        lambda b: b[:, ::-1],
    ):
        found = []
        for window in np.tile(windows, (5, 1, 1)):
            spoilt = rng.choice(30, 2, replace=False)
            window[:, spoilt] = fault(window[:, spoilt])
            found.append(np.asarray(monitor.screen(window).faulty)[spoilt])
        assert np.mean(found) > 0.9


def test_chosen_pixels_predict_faces_better_than_those_of_pysensors(data_folder):
    faces = scipy.io.loadmat(data_folder / "olivettifaces.mat")["faces"].T / 255
    learned, others = np.split(faces[np.random.default_rng(0).permutation(400)], [320])
    order = select(jorim.Problem.from_pairs(learned, learned, 0.04, affine=True), 200).order
    learned, others = (part - learned.mean(axis=0)[None] for part in (learned, others))
    for count, published in {10: 0.103, 25: 0.090, 50: 0.077, 100: 0.067, 200: 0.058}.items():
        pixels = np.asarray(order[:count])
        cross = learned[:, pixels].T @ learned / 320
        weights = np.linalg.solve(cross[:, pixels] + 0.04**2 * np.eye(count), cross)
        assert np.sqrt(np.mean((others[:, pixels] @ weights - others) ** 2)) < published - 0.003
