"""The CT example's projector, reader and score, and its results on the Helsinki scans."""

import _ct
import improve_ct
import numpy as np
import pytest
import scipy.io

import jorim

CIRCLES = np.array([[0.0, 0.0, 35.0], [15.0, 10.0, 8.0], [-5.0, -20.0, 6.0]])
FULL_TURN = _ct.Geometry(np.arange(0.0, 360, 5))


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_the_projector_nears_the_exact_chords_as_the_pixels_shrink():
    def misfit(size, circles=CIRCLES):
        projected = _ct.projector(FULL_TURN, size) @ _ct.disc_image(circles, size).ravel()
        return distance(projected, _ct.disc_sinogram(CIRCLES, FULL_TURN, size).ravel())

    assert 2 * misfit(128) < misfit(45) < 0.02
    assert misfit(45, CIRCLES * [-1, 1, 1]) > 0.1  # so a mirrored image would not pass


@pytest.mark.parametrize(("angle", "along", "ahead"), [(0.0, 15, 10), (90.0, 10, -15)])
def test_a_spot_casts_its_shadow_where_similar_triangles_put_it(angle, along, ahead):
    geometry, size = _ct.Geometry(np.array([angle])), 128
    x = (np.arange(size) - (size - 1) / 2) * _ct.FIELD / size
    spot = np.exp(-((x - 15) ** 2 + (-x[:, None] - 10) ** 2) / 2)
    shadow = _ct.projector(geometry, size) @ spot.ravel()
    centre = np.average((np.arange(140) - 69.5) * 0.8, weights=shadow)
    assert centre == pytest.approx(along * 553.74 / (410.66 + ahead), abs=0.02)


def test_back_projection_of_a_full_turn_gives_the_image():
    size = 45
    sinogram = _ct.disc_sinogram(CIRCLES, FULL_TURN, size)
    image = jorim.baselines.fbp(_ct.projector(FULL_TURN, size), filter="hann")(sinogram)
    truth = _ct.disc_image(CIRCLES, size)
    assert distance(image, truth) < 0.15
    assert np.median(image[truth > _ct.ACRYLIC / 2]) == pytest.approx(_ct.ACRYLIC, rel=0.02)


def test_rebinning_takes_means_over_areas():
    np.testing.assert_allclose(_ct.rebin(np.array([[3.0, 6, 9], [5, 8, 11]]), (1, 2)), [[5, 9]])


def test_the_score_is_matthews_correlation():
    truth, found = np.zeros((2, 10, 10), bool)
    truth[:4], found[1:6] = True, True
    hits, false_alarms, misses, rejections = 30, 20, 10, 40
    expected = (hits * rejections - false_alarms * misses) / np.sqrt(50 * 40 * 60 * 50)
    image = np.where(found, 5.0, 1.0) + np.random.default_rng(0).uniform(size=truth.shape)
    image[-1, -1] = -1000  # unless it is clipped, this is a class of its own
    assert _ct.score(image, truth) == pytest.approx(expected)
    assert _ct.score(np.zeros((5, 5)), truth) == 0


def write_scan(path, sinogram):
    parameters = {
        "angles": [10.0, 10.5],
        "distanceSourceOrigin": 400.0,
        "distanceSourceDetector": 500.0,
        "pixelSizePost": 0.25,
    }
    record = {"sinogram": sinogram, "parameters": parameters}
    scipy.io.savemat(path, {"CtDataLimited": record}, do_compression=True)


def test_the_geometry_comes_from_the_file(tmp_path):
    sinogram = np.random.default_rng(0).uniform(size=(2, 560))
    write_scan(tmp_path / "htc2022_01a_limited.mat", sinogram)
    (angles, *lengths), binned = _ct.read_sinogram(tmp_path, "01a_limited", 128)
    assert list(angles) == [10, 10.5] and lengths == [400, 500, 140]
    np.testing.assert_allclose(binned, sinogram.reshape(2, 140, 4).mean(axis=-1))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "is missing"),
        (lambda path: path.write_bytes(b""), "is damaged"),
        (lambda path: path.write_text("not a scan " * 20), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:150] + bytes(9000)), "is damaged"),
        (lambda path: scipy.io.savemat(path, {"other": 1}), "lacks the variable 'CtDataLimited'"),
        (lambda path: scipy.io.savemat(path, {"CtDataLimited": np.eye(2)}), "is damaged"),
        (lambda path: write_scan(path, np.ones((3, 560))), "(2, 560), got (3, 560)"),
        (lambda path: write_scan(path, np.full((2, 560), np.nan)), "NaN"),
    ],
)
def test_a_bad_file_is_named(spoil, message, tmp_path, capsys):
    path = tmp_path / "htc2022_01a_limited.mat"
    write_scan(path, np.random.default_rng(0).uniform(size=(2, 560)))
    spoil(path)
    with pytest.raises(SystemExit):
        improve_ct.main([str(tmp_path)])
    printed = capsys.readouterr().err
    assert str(path) in printed and message in printed


@pytest.fixture(scope="module")
def helsinki(data_folder, optimized):
    """The expected values have a P that filters each view as if the beam were parallel."""
    folder = data_folder / "htc2022"
    problem = _ct.measured_problem(folder)
    lags = np.arange(-140, 141)
    ramp = np.convolve(np.sinc(lags) / 2 - np.sinc(lags / 2) ** 2 / 4, [0.25, 0.5, 0.25], "valid")
    kernel = ramp[None] * np.radians(0.5) * (128 / _ct.FIELD) ** 2
    P = problem.A.H @ jorim.operators.Convolution(kernel, (181, 140), boundary="constant")
    return problem.replace(P=P), improve_ct.measured(folder, 128)[0]


def assert_means(inverse, scans, error, score):
    """The expected values are from another implementation, and have three decimals."""
    result = improve_ct.evaluate(inverse, scans)
    assert result.errors.mean() == pytest.approx(error, abs=1e-3)
    assert result.scores.mean() == pytest.approx(score, abs=2e-3)


@pytest.mark.slow
def test_the_usual_inverses_on_the_measured_scans(helsinki):
    problem, scans = helsinki
    assert problem.shape == (25_340, 16_384)
    assert distance(problem.A(scans[0].truth), scans[0].sinogram) < 0.03
    assert_means(problem.P, scans, 0.581, 0.643)
    assert_means(jorim.baselines.fbp(problem.A, filter="hann"), scans, 0.581, 0.643)
    lsqr = improve_ct.tikhonov_by_lsqr(problem.A)
    assert_means(lsqr, scans, 0.293, 0.898)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("eta", "gain", "error", "score"), [(0.3, 3.0081, 0.166, 0.946), (0.03, 3.0527, 0.161, 0.948)]
)
def test_the_update_on_the_measured_scans(helsinki, eta, gain, error, score):
    problem, scans = helsinki
    problem = problem.replace(eta=eta)
    solution = jorim.solve(problem, 50)
    assert solution.converged
    assert solution.gains.sum() == pytest.approx(gain, rel=2e-4)
    assert_means(jorim.inverse(problem, solution), scans, error, score)


@pytest.mark.slow
def test_the_update_from_measured_pairs(helsinki, data_folder):
    problem, scans = helsinki
    teaching = _ct.teaching_scans(data_folder / "htc2022", 128)
    data, images, _ = _ct.pairs(teaching, scans[0].geometry)
    problem = jorim.Problem.from_pairs(data, images, 0.3, P=problem.P)
    solution = jorim.solve(problem, 50)
    assert solution.converged and len(data) == 600
    np.testing.assert_allclose(solution.history[::50], [3.5553, 0.10025], rtol=1e-4)
    assert_means(jorim.inverse(problem, solution), scans, 0.185, 0.936)


def test_a_run_of_views_is_a_short_scan_of_the_turned_object():
    scan = _ct.simulated_scan("disc", FULL_TURN, 45, np.random.default_rng(0), CIRCLES)
    short = _ct.Geometry(np.arange(20.0, 80, 5))
    data, images, _ = _ct.pairs([scan], short, 8)
    projected = _ct.projector(short, 45) @ images.reshape(8, -1).T
    assert distance(projected.T, data.reshape(8, -1)) < 0.04
