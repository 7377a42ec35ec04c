"""Every example runs at its small size, and saves a picture."""

import importlib
import re
from pathlib import Path

import _common
import deblur_mri
import fibre_bundle
import improve_ct
import matplotlib
import matplotlib.image
import nibabel
import numpy as np
import precondition
import pytest
import repair_eit
import repair_from_frames
import scipy.io
import variable_projection
from oracle import PairsOracle

import jorim

matplotlib.use("Agg")

EXAMPLES = sorted(path.stem for path in (Path(__file__).parents[2] / "examples").glob("[!_]*.py"))


def updates_beat_tikhonov(errors):
    blurred, tikhonov, mean, learned = errors.values()
    assert learned < mean < tikhonov < blurred


def repair_nears_the_refit(errors):
    stale, repaired = errors.values()
    assert stale.min() > 0.5 and repaired.max() < 0.05


def optimum_is_lowest_and_followed(results):
    risks, errors = results
    assert all(np.all(risks["ORIM"] <= f * (1 + 1e-12)) for f in risks.values())
    tikhonov, _, tight = (np.median(values) for values in errors.values())
    assert tight < 1.02 * tikhonov < 1


def learned_prior_is_best(errors):
    assert min(errors, key=errors.get).startswith("learned")


def dead_detectors_are_repaired(errors):
    healthy, stale, _, repaired = errors["dead"].values()
    assert stale > 5 * healthy and repaired < 1.5 * healthy


def kappa_is_found(results):
    truth, (kappas, error) = variable_projection.TRUE_KAPPA, results["updated, rank 32"]
    np.testing.assert_allclose(kappas, truth, rtol=0.01)
    assert error < 1.1 * results["refitted"][1]
    assert np.all(np.abs(results["never updated"][0] / truth - 1) > 0.1)
    assert results["two thermometers"] == pytest.approx(truth)
    assert abs(results["one thermometer"] / truth - 1) > 0.1


def update_mends_a_local_change(results):
    iterations = results["blur, a patch of pixels dies"]
    assert iterations["updated"] < iterations["stale"] < iterations["none"]


def update_beats_back_projection_and_tikhonov(results):
    back_projection, tikhonov, _, update, affine, learned = results.values()
    assert all(np.all(result.errors < tikhonov.errors) for result in (update, affine, learned))
    assert np.all(tikhonov.errors < back_projection.errors)
    assert update.scores.mean() > tikhonov.scores.mean() > back_projection.scores.mean()


def frames_repair_a_later_recording(curves):
    learned_from, later = curves.values()
    assert learned_from[3] < later[3] < later[0] / 4


def simulated_objects_are_found(scores):
    assert scores["simulated"].shape == (7, 3) and scores["simulated"].mean() > 0.6


def monitor_beats_the_median_filter(errors):
    ignored, _, median_filter, checked, screened = errors.values()
    assert np.all(checked < median_filter) and screened[2] < median_filter[2]
    assert np.all(median_filter < ignored)


def sparse_inverse_predicts_better(errors):
    assert errors["sparse inverse"] < 0.95 * errors["interpolation on triangles"]


CLAIMS = {
    "fibre_bundle": sparse_inverse_predicts_better,
    "bolometry": monitor_beats_the_median_filter,
    "learn_eit": simulated_objects_are_found,
    "repair_from_frames": frames_repair_a_later_recording,
    "improve_ct": update_beats_back_projection_and_tikhonov,
    "deblur_mri": updates_beat_tikhonov,
    "repair_eit": repair_nears_the_refit,
    "experiment1_heat": optimum_is_lowest_and_followed,
    "experiment2_mri": learned_prior_is_best,
    "experiment3_tomography": dead_detectors_are_repaired,
    "variable_projection": kappa_is_found,
    "precondition": update_mends_a_local_change,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, capsys):
    results = importlib.import_module(name).main(["--small", "--output", str(tmp_path / "new")])
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and not re.search(r"\b(nan|inf)\b", printed)
    figures = list((tmp_path / "new").glob("*.png"))
    assert figures and all(matplotlib.image.imread(path).std() > 0 for path in figures)
    if name in CLAIMS:
        CLAIMS[name](results)


@pytest.mark.slow
@pytest.mark.parametrize("eta", [0.001, 0.003])
def test_the_repair_of_each_electrode_in_the_measured_lungs(eta, data_folder):
    earlier, later = repair_from_frames.measured(data_folder / "if_data_2003.zip")
    monitor, errors = repair_from_frames.greit_monitor(0.05, 32), []
    for lost in monitor.uses_electrode:
        solution = jorim.closed_form(repair_from_frames.learn(monitor.P, earlier, ~lost, eta), 3)
        errors.append(repair_from_frames.errors_by_rank(solution, monitor.P, later, ~lost))
    stale, *_, repaired = np.mean(errors, axis=0)
    assert stale == pytest.approx(0.37, abs=0.01) and repaired == pytest.approx(0.031, abs=0.001)

    P = np.asarray(monitor.P.to_dense())
    R = PairsOracle(earlier, earlier @ P.T, eta, P=P, observed=~lost).inverse(3)
    assert errors[-1][3] == pytest.approx(_common.error(later @ R.T, later @ P.T), rel=1e-6)


def test_the_preconditioner_is_exact_for_tikhonovs_inverse():
    A, eta = np.random.default_rng(0).standard_normal((7, 5)), 0.3
    R = jorim.baselines.tikhonov(A, eta)
    C = precondition.covariance_product(jorim.operators.Dense(A), eta, R, np.eye(5))
    np.testing.assert_allclose(C, eta**2 * np.linalg.inv(A.T @ A + eta**2 * np.eye(5)), atol=1e-12)


def test_every_format_gives_the_same_stack(tmp_path):
    stack = np.random.default_rng(0).integers(0, 256, (4, 9, 7), np.uint8)
    volume = np.moveaxis(stack, 0, -1)
    np.save(tmp_path / "a.npy", stack)
    scipy.io.savemat(tmp_path / "a.mat", {"D": volume[:, :, None], "map": np.eye(3)})
    series = np.stack([volume, 0 * volume], axis=-1)
    nibabel.save(nibabel.Nifti1Image(series, np.eye(4)), tmp_path / "a.nii.gz")
    for name in "a.npy", "a.mat", "a.nii.gz":
        np.testing.assert_array_equal(_common.load_stack(tmp_path / name), stack / 1.0, strict=True)
    assert _common.load_stack(tmp_path / "a.npy", axis=2).shape == (7, 4, 9)


@pytest.mark.parametrize(
    ("example", "arguments", "message"),
    [
        (deblur_mri, ["missing.npy"], "missing.npy"),
        (deblur_mri, ["scan.png"], "must end in"),
        (deblur_mri, ["flat.npy"], "three axes"),
        (deblur_mri, ["text.mat"], "not a MATLAB file"),
        (deblur_mri, ["text.nii"], "not a NIfTI file"),
        (deblur_mri, ["blank.npy"], "is blank"),
        (deblur_mri, ["--slice", "24"], "from 0 to 23"),
        (repair_eit, ["other.npz"], "lacks the arrays"),
        (repair_from_frames, ["other.npz"], "not the published file"),
        (repair_from_frames, ["text.mat"], "is damaged"),
        (repair_from_frames, ["--failed", "16"], "--failed must be from"),
        (improve_ct, ["--size", "4"], "--size must be from"),
        (improve_ct, ["--rank", "-1"], "--rank must be from"),
        (improve_ct, ["--eta", "nan"], "--eta must be positive"),
    ],
)
def test_bad_input_gets_a_message(example, arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("flat.npy", np.ones((5, 5)))
    np.save("blank.npy", np.zeros((3, 5, 5)))
    np.savez("other.npz", data=np.ones(3))
    for name in "text.mat", "text.nii":
        Path(name).write_text("no image here")
    with pytest.raises(SystemExit):
        example.main(arguments)
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_measured_fibre_bundle(data_folder, tmp_path, capsys):
    arguments = [str(data_folder / "pyfibrebundle"), "--output", str(tmp_path)]
    errors = fibre_bundle.main(arguments)
    sparse_inverse_predicts_better(errors)
    assert errors["sparse inverse"] == pytest.approx(0.0506, abs=0.001)  # by a trial in NumPy


def test_a_folder_without_a_fibre_bundle_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        fibre_bundle.main([str(tmp_path)])
    assert f"{tmp_path} has no background.tif" in capsys.readouterr().err
