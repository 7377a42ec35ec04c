"""The simulation of the Kuopio tank, the challenge's files and score, and the examples on them."""

import shutil

import _common
import _inclusions
import _instrument
import _kuopio
import learn_eit
import matplotlib
import numpy as np
import pytest
import repair_eit
import scipy.io
import scipy.ndimage
from _electrode_model import CONTACT, PITCH, RADIUS, Tank

matplotlib.use("Agg")

CURRENTS, DIFFERENCES = _kuopio.patterns()
IDEAL = _instrument.ideal(CURRENTS, DIFFERENCES)


@pytest.fixture(scope="module")
def coarse():
    return Tank(0.01, 2)


@pytest.fixture(scope="module")
def fine():
    return Tank(0.004, 4)


def square(centre, sign):
    return _inclusions.Inclusion(centre + 0.02 * np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]), sign)


def series_solution(inner, radius, contact):
    """The resistance matrix with a concentric disc, for uniform current under each electrode."""
    n, k = np.arange(1, 4000), np.arange(32)
    reflection = (inner - 1) / (inner + 1) * (radius / RADIUS) ** (2 * n)
    modes = (1 - reflection) / (1 + reflection) / (np.pi * n) * np.sinc(n / 64) ** 2
    row = np.cos(np.outer(k * PITCH, n)) @ modes
    return row[np.subtract.outer(k, k)] + contact / (RADIUS * PITCH / 2) * np.eye(32)


@pytest.mark.parametrize("inner", [0.001, 100.0])
def test_a_concentric_disc_gives_the_fourier_series(inner):
    """A large contact impedance makes the current uniform."""
    tank, contact = Tank(0.003, 8), 1.0
    radii = np.hypot(*tank.nodes.T)
    radius = radii[np.argmin(np.abs(radii - 0.06))]  # a circle of the mesh
    inside = radii[tank.triangles].max(axis=1) < radius + 1e-9
    water = IDEAL.measure(tank.resistance(1.0, contact))
    change = IDEAL.measure(tank.resistance(np.where(inside, inner, 1.0), contact)) - water

    exact = IDEAL.measure(series_solution(1.0, radius, contact))
    exact_change = IDEAL.measure(series_solution(inner, radius, contact)) - exact
    passive = ~((CURRENTS != 0).T @ (DIFFERENCES != 0)).ravel()
    assert _common.error(water, exact) < 1e-3
    assert _common.error(water[passive], exact[passive]) < 0.01
    assert _common.error(change, exact_change) < 0.01


def test_the_resistance_matrix_is_reciprocal_and_dissipates_power(coarse):
    rng = np.random.default_rng(0)
    R = coarse.resistance(rng.lognormal(size=len(coarse.triangles)), rng.uniform(1e-4, 1e-2, 32))
    np.testing.assert_allclose(R, R.T, atol=1e-10)
    assert np.linalg.eigvalsh(DIFFERENCES.T @ R @ DIFFERENCES).min() > 0


def test_the_jacobian_agrees_with_finite_differences(coarse):
    rng = np.random.default_rng(0)
    conductivity = rng.uniform(0.5, 2, len(coarse.triangles))
    direction = rng.standard_normal(len(coarse.nodes))
    step = 1e-4 * direction[coarse.triangles].mean(axis=1)
    up, down = (IDEAL.measure(coarse.resistance(conductivity + s, 1e-3)) for s in (step, -step))
    jacobian = coarse.jacobian(conductivity, 1e-3, CURRENTS, DIFFERENCES)
    assert _common.error(jacobian @ direction, (up - down) / 2e-4) < 1e-6


def test_electrodes_count_anticlockwise_from_the_top_of_the_image(coarse):
    water = coarse.resistance(1.0, CONTACT)
    for centre, electrode, pixel in (0.085j, 0, (4, 16)), (-0.085, 8, (16, 4)):
        objects = [square(centre, -1)]
        assert np.diag(learn_eit.resistance_with(objects, coarse) - water).argmax() == electrode
        assert _inclusions.signs_at(objects, _inclusions.pixel_centres(32))[pixel] == -1


def test_rotating_the_objects_permutes_the_resistance_matrix(fine):
    water, objects = fine.resistance(1.0, CONTACT), [square(0.05, -1), square(-0.04 + 0.04j, 1)]
    rotated = [(outline * np.exp(5j * PITCH), sign) for outline, sign in objects]
    before, after = (learn_eit.resistance_with(each, fine) - water for each in (objects, rotated))
    assert _common.error(np.roll(before, 5, axis=(0, 1)), after) < 0.1  # the mesh does not rotate


def test_random_objects_keep_clear_of_the_wall_and_of_each_other():
    rng, points = np.random.default_rng(0), _inclusions.pixel_centres(64)
    sets = [_inclusions.random_inclusions(rng) for _ in range(50)]
    assert {len(objects) for objects in sets} == {1, 2, 3, 4}
    for objects in sets:
        covered = sum(np.abs(_inclusions.signs_at([each], points)) for each in objects)
        assert covered.max() == 1 and np.abs(points[covered > 0]).max() < RADIUS - _inclusions.GAP


def test_calibration_on_water_predicts_the_voltages_with_objects(coarse):
    rng = np.random.default_rng(0)
    actual = IDEAL._replace(
        currents=CURRENTS * rng.normal(1, 0.03, (1, 76)),
        resistivity=1.3,
        gains=rng.normal(1, 0.01, 32),
        series=rng.normal(0, 0.02, 32),
    )
    water, filled = (learn_eit.resistance_with(each, coarse) for each in ([], [square(0.05, 1)]))
    reference = _kuopio.Reference(CURRENTS, DIFFERENCES, actual.measure(water))
    fitted = _instrument.calibrate(reference, water)
    assert _common.error(1.3 * IDEAL.measure(filled), actual.measure(filled)) > 0.03
    assert _common.error(fitted.measure(filled), actual.measure(filled)) < 1e-4


def test_the_score_is_the_mean_structural_similarity():
    def mean(image):
        def blur(x):
            return scipy.ndimage.gaussian_filter(x, 80, mode="constant", radius=160)

        return blur(image) / blur(np.ones_like(image))

    def similarity(a, b):
        x, y = mean(a), mean(b)
        xx, yy, xy = mean(a * a) - x * x, mean(b * b) - y * y, mean(a * b) - x * y
        return np.mean(
            (2 * x * y + 1e-4) * (2 * xy + 9e-4) / ((x * x + y * y + 1e-4) * (xx + yy + 9e-4))
        )

    truth, found = np.zeros((2, 256, 256), int)
    truth[40:100, 60:130], truth[150:200, 120:160] = 1, 2
    found[50:110, 50:125], found[140:170, 130:190] = 1, 2
    expected = np.mean([similarity(1.0 * (found == k), 1.0 * (truth == k)) for k in (1, 2)])
    np.testing.assert_allclose(_kuopio.score(np.array([found, truth]), truth), [expected, 1])


@pytest.mark.parametrize(("peak", "threshold"), [(0.3, 0.25), (0.5, 0.35), (1.0, 0.42)])
def test_each_sign_is_cut_at_its_own_threshold(peak, threshold):
    ramp = np.linspace(-peak, 2, 256)
    row = learn_eit.segment(np.tile(ramp, (256, 1)))[0]
    np.testing.assert_array_equal(row, np.select([ramp < -threshold, ramp > 0.42], [1, 2]))


@pytest.fixture
def folder(tmp_path):
    """Files in the challenge's format, whose values say which file they are from."""

    def write(name, **arrays):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        scipy.io.savemat(tmp_path / name, arrays, oned_as="column")

    reference = _kuopio.Reference(CURRENTS, DIFFERENCES, np.ones(2356))
    write("a/ref.mat", Injref=CURRENTS, Mpat=DIFFERENCES, Uelref=reference.voltages)
    for level, i in np.ndindex(7, 3):
        voltages = np.where(reference.observed(level + 1), 1 + 3 * level + i, np.nan)
        write(f"b/c/level{level + 1}/data{i + 1}.mat", Uel=voltages)
        write(f"truths/level_{level + 1}/{i + 1}_true.mat", truth=np.full((256, 256), i, np.uint8))
    return tmp_path


def test_the_test_targets_are_read_in_order_with_or_without_truths(folder):
    reference = _kuopio.read_reference(folder)
    data, truths = _kuopio.read_test(folder, reference)
    np.testing.assert_array_equal(np.nanmean(data, axis=-1), np.arange(21).reshape(7, 3))
    np.testing.assert_array_equal(truths.mean(axis=(2, 3)), [[0, 1, 2]] * 7)
    shutil.rmtree(folder / "truths")
    assert _kuopio.read_test(folder, reference).truths is None


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a/ref.mat", None, "there is no ref.mat"),
        ("b/c/level3/data2.mat", None, "there is no level3/data2.mat"),
        ("truths/level_7/3_true.mat", None, "there is no level_7/3_true.mat"),
        ("b/level1/data1.mat", {"Uel": 1}, "more than one level1/data1.mat"),
        ("a/ref.mat", "text", "ref.mat is not a MATLAB file"),
        ("a/ref.mat", {"other": 1}, "lacks the array Injref"),
        ("b/c/level1/data1.mat", {"Uel": np.ones(5)}, "of shape (2356,)"),
        ("b/c/level2/data1.mat", {"Uel": np.full(2356, np.nan)}, "has NaN"),
        ("truths/level_1/1_true.mat", {"truth": np.full((256, 256), 3)}, "only 0, 1 and 2"),
    ],
)
def test_a_bad_file_is_named(name, content, message, folder, capsys):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    if content is None:
        path.unlink()
    elif isinstance(content, str):
        path.write_text(content)
    else:
        scipy.io.savemat(path, content)
    with pytest.raises(SystemExit):
        learn_eit.main([str(folder)])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("example", "arguments", "message"),
    [
        (learn_eit, ["elsewhere"], "elsewhere is not a folder"),
        (learn_eit, [".", "--segmentations", "truths"], "truths"),
        (repair_eit, ["."], "there is no data4.mat"),
    ],
)
def test_a_bad_path_is_named(example, arguments, message, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    with pytest.raises(SystemExit):
        example.main(arguments)
    assert message in capsys.readouterr().err


def test_the_published_files_give_what_the_repacked_file_holds(data_folder):
    ours = repair_eit.published(data_folder / "ktc2023")
    theirs, _ = _common.load_tank(data_folder / "eit_tank.npz")
    for name in "data", "noise_std", "uses_electrode", "truth":
        np.testing.assert_allclose(1.0 * ours[name], 1.0 * theirs[name], rtol=1e-6)

    def response(tank, centre):
        """To a smooth change of conductivity, since the meshes differ."""
        return tank["jacobian"] @ np.exp(-((np.abs(tank["nodes"] @ [1, 1j] - centre) / 0.025) ** 2))

    for centre in 0, 0.05, -0.03 + 0.06j:
        assert _common.error(response(ours, centre), response(theirs, centre)) < 0.02


def test_the_patterns_and_the_lost_measurements_are_the_challenges(data_folder):
    reference = _kuopio.read_reference(data_folder / "ktc2023")
    np.testing.assert_allclose(CURRENTS, reference.currents, rtol=0.05)
    np.testing.assert_array_equal(DIFFERENCES, reference.differences)
    data = _kuopio.read_test(data_folder / "ktc2023", reference).data
    for level, stack in zip(_kuopio.LEVELS, data, strict=True):
        np.testing.assert_array_equal(np.isfinite(stack), [reference.observed(level)] * 3)


def test_the_calibrated_model_fits_the_measured_tank(fine, data_folder):
    reference, water = _kuopio.read_reference(data_folder / "ktc2023"), fine.resistance(1, CONTACT)
    fitted = _instrument.calibrate(reference, water).measure(water)
    assert _common.error(fitted, reference.voltages) < 0.015


@pytest.mark.slow
def test_measured_targets_are_segmented_without_their_truths(data_folder, tmp_path, capsys):
    for path in (data_folder / "ktc2023").rglob("*.mat"):
        if not path.name.endswith("_true.mat"):
            (tmp_path / path.parent.name).mkdir(exist_ok=True)
            shutil.copyfile(path, tmp_path / path.parent.name / path.name)
    file = tmp_path / "new" / "found.npy"
    options = ["--small", "--output", str(tmp_path), "--segmentations", str(file)]
    scores = learn_eit.main([str(tmp_path), *options])
    assert list(scores) == ["training"] and scores["training"].mean() > 0.7
    assert "not scored" in capsys.readouterr().out and (tmp_path / "learn_eit.png").exists()
    found = np.load(file)
    assert found.shape == (7, 3, 256, 256) and set(np.unique(found)) == {0, 1, 2}
    assert found.any(axis=(2, 3)).all()
