"""`fbp`, against exact line integrals and scikit-image."""

import io
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from operator_kinds import assert_close
from scanners import (
    DETECTORS,
    FAN,
    NARROW_FAN,
    RADII,
    SCANNERS,
    SHAPE,
    VIEWS,
    WHOLE_TURN,
    blobs,
    distance,
    line_integrals,
    scanner,
    scikit_image_scan,
)
from skimage.io import imread
from skimage.transform import iradon

import jorim
from jorim.baselines import fbp
from jorim.operators import LowRank, XRay, check_adjoint
from jorim.operators._assembly import sparse_matrix

STORED = Path(__file__).parents[1] / "usage" / "stored" / "version_4" / "back_projector.npz"


def version_of(file):
    with np.load(io.BytesIO(file.getvalue())) as arrays:
        return json.loads(arrays["manifest"].item())["version"]


@pytest.mark.parametrize("name", SCANNERS)
@pytest.mark.sample("uneven and off centre", "a distant fan")
def test_the_image_from_exact_line_integrals(name):
    A, exact = scanner(name), line_integrals(**SCANNERS[name])
    tolerance = (
        0.05 if "coarse" in name else 0.025 if SCANNERS[name].items() >= FAN.items() else 0.015
    )
    assert distance(fbp(A)(exact), blobs()) < tolerance
    assert check_adjoint(fbp(A)) < 1e-13


@pytest.mark.core
def test_the_sparse_form_is_the_same_map():
    name = "a fan, uneven and off centre"
    free, stored = scanner(name), scanner(name, matrix_free=False)
    image = np.random.default_rng(0).normal(size=SHAPE)
    b, inside_jit = free(image), jax.jit(lambda A, b: fbp(A)(b))
    for found in fbp(stored)(b), inside_jit(stored, b), inside_jit(free, b):
        assert_close(found, fbp(free)(b))


@pytest.mark.slow
def test_the_sparse_form_is_saved_with_its_fbp_and_an_update():
    A, rng = scanner("a fan, uneven and off centre", matrix_free=False), np.random.default_rng(0)
    update = LowRank(rng.normal(size=A.shape[1]), rng.normal(size=A.shape[0]))
    R = A @ (fbp(A, filter="hann") + update)
    jorim.save(file := io.BytesIO(), R)
    b = rng.normal(size=A.out_shape)
    assert_close(jorim.load(io.BytesIO(file.getvalue()))(b), R(b))
    assert version_of(file) == 1


def test_iradon_with_each_filter():
    _, angles, sinogram, A = scikit_image_scan()
    names = "ramp", "shepp-logan", "cosine", "hamming", "hann"
    inside = np.hypot(*np.indices(A.in_shape) - 30) < 29
    theirs = [iradon(sinogram, angles, filter_name=name)[inside] for name in names]
    ours = [np.asarray(fbp(A, filter=name)(sinogram.T))[inside] for name in names]
    for found, expected in zip(ours, theirs, strict=True):
        assert distance(found, expected) < 0.002
    # The filters differ little, so they are also compared by their own effect.
    for found, expected in zip(np.diff(ours, axis=0), np.diff(theirs, axis=0), strict=True):
        assert np.corrcoef(found, expected)[0, 1] > 0.9
        assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(expected), rel=0.2)


@pytest.mark.parametrize(
    ("angles", "beam", "share"),
    [
        (np.arange(VIEWS) * 0.6 + 150, {}, 1 / 2),
        (np.r_[0:75, 225:300] * 0.4, {}, 1 / 3),
        (np.arange(VIEWS) * 0.6 - 30, FAN, 1 / 2),
        (np.arange(VIEWS) * 1.8, {}, 1),
        (np.repeat(np.arange(0, 180, 3.6), 3), {}, 1),
        (np.linspace(0, 360, VIEWS), FAN, 1),
        (np.random.default_rng(0).uniform(0, 180, VIEWS), {}, 1),
        (np.delete(np.arange(180.0), np.add.outer([9, 50, 70, 120, 160], range(6))), {}, 1),
        (np.delete(np.arange(165) * 0.6, np.add.outer([9, 50, 70], range(5))), {}, 0.55),
        (np.arange(VIEWS) * 1.1, {}, 165 / 180),
    ],
    ids=[
        *["90°", "two arcs", "90° of a fan", "270°", "repeated", "both ends", "random"],
        *["dropped runs", "dropped runs in 99°", "165°"],
    ],
)
def test_each_direction_adds_its_share_of_the_centre_of_a_disc(angles, beam, share):
    A = XRay(SHAPE, angles, DETECTORS, **beam, matrix_free=True)
    rows, columns = np.indices(SHAPE)
    disc = np.exp(-((np.hypot(rows - 24, columns - 29.5) / 18) ** 8))
    assert fbp(A)(A(disc))[22:27, 27:33].mean() == pytest.approx(share, rel=0.02)


def test_repeated_views_are_averaged():
    A = XRay(SHAPE, np.repeat(np.arange(0, 180, 3.6), 3), DETECTORS, matrix_free=True)
    b, R = np.asarray(A(blobs())), fbp(A)
    assert_close(R(b * (np.arange(VIEWS) % 3 == 1)[:, None]), R(b) / 3)


@pytest.mark.parametrize("beam", [{}, NARROW_FAN])
def test_repeats_are_averaged_though_their_recorded_angles_differ(beam):
    rng, nominal = np.random.default_rng(0), np.repeat(np.arange(25) * 9.0, 6)
    noise = rng.normal(size=(VIEWS, DETECTORS))
    exact, recorded = (
        fbp(XRay(SHAPE, angles, DETECTORS, **beam, matrix_free=True))(noise)
        for angles in (nominal, nominal + 0.01 * rng.normal(size=VIEWS))
    )
    assert distance(recorded, exact) < 0.03


@pytest.mark.parametrize("offset", [0, 0.3, 0.5, -55])
def test_a_uniform_disc_is_flat_on_the_axis(offset):
    across = np.arange(DETECTORS) - (DETECTORS - 1) / 2 - offset
    chords = np.tile(2 * np.sqrt(np.maximum(23.6**2 - across**2, 0)), (VIEWS, 1))
    A = XRay(SHAPE, WHOLE_TURN, DETECTORS, offset=offset, matrix_free=True)
    np.testing.assert_allclose(fbp(A)(chords)[RADII < 16], 1, atol=0.01)


@pytest.mark.parametrize(("source", "most_error"), [(45, 0.06), (54, 0.04), (77, 0.03)])
def test_pixels_near_the_source_have_no_streaks_and_no_more_noise(source, most_error):
    """Fans of 120°, 90° and 60°, in 50 views. Point samples would be 47, 20 and 7 % off."""
    beam = {"angles": WHOLE_TURN[::3], "source_distance": source, "detector_distance": 100}
    R = fbp(XRay(SHAPE, detectors=DETECTORS, **beam, matrix_free=True))
    assert distance(R(line_integrals(**beam)), blobs()) < most_error
    noise = np.asarray(R(np.random.default_rng(0).normal(size=R.in_shape)))
    assert np.std(noise[RADII > 28]) < 1.1 * np.std(noise[RADII < 10])


def test_a_narrow_fan_reads_two_detectors_for_each_pixel_and_view():
    """As a parallel beam does, though a shadow moves over several of them between views."""
    angles, fan = np.arange(0, 360, 10), {"source_distance": 250, "detector_distance": 400}
    back_projection = fbp(XRay(SHAPE, angles, DETECTORS, **fan)).left.left
    assert sparse_matrix(back_projection).nnz <= 2 * len(angles) * np.prod(SHAPE)


def test_fine_detectors_are_averaged_over_a_pixel():
    """Point samples of the filtered views would be five times as noisy as with wide detectors."""
    noise = np.random.default_rng(0).normal(size=(VIEWS, DETECTORS))
    fine, wide = (
        fbp(XRay(SHAPE, WHOLE_TURN / 2, DETECTORS, detector_size=size, matrix_free=True))(noise)
        for size in (0.25, 1)
    )
    assert np.std(fine[RADII < 15]) < 0.7 * np.std(wide[RADII < 15])


def test_a_measured_scan_cut_to_one_side_of_its_axis(data_folder):
    counts = imread(data_folder / "sinogram_360_neutron_image.tif")[:, :500].astype(float)
    counts = counts.reshape(459, 250, 2).mean(axis=2)
    b, axis = np.log(counts[:, :15].mean() / counts), 244.8 / 2 - 0.25

    def image(first):
        offset = axis - (249 + first) / 2
        A = XRay((171, 171), np.linspace(0, 360, 459), 250 - first, offset=offset, matrix_free=True)
        return fbp(A)(b[:, first:])

    assert distance(image(96), image(0)) < 0.12


def test_si_units_in_single_precision(single_precision):
    metre = 2e-8
    lengths = {name: metre * value for name, value in FAN.items()}
    A = XRay(SHAPE, WHOLE_TURN, DETECTORS, pixel_size=metre, **lengths)
    image = fbp(A)(A(blobs()))
    assert image.dtype == np.float32
    assert distance(image, blobs()) < 0.025


@pytest.mark.core
def test_derivatives_in_the_geometry():
    """Both those of `XRay` and those of `fbp`."""
    image = np.random.default_rng(0).normal(size=(6, 7))

    def loss(point):
        pixel, detector, offset, source, beyond = point[:5]
        lengths = {"pixel_size": pixel, "detector_size": detector, "offset": offset}
        lengths |= {"source_distance": source, "detector_distance": beyond}
        A = XRay(image.shape, point[5:], 9, **lengths, matrix_free=True)
        return jnp.sum(jnp.sin(A(image))) + jnp.sum(fbp(A)(A(image)) ** 2)

    point, steps = np.array([0.9, 2.6, 0.3, 11, 19, 7, 61, 130, 200, 290]), 1e-6 * np.eye(10)
    values = jax.jit(jax.vmap(loss))(np.r_[point + steps, point - steps])
    assert_close(jax.jit(jax.grad(loss))(point), (values[:10] - values[10:]) / 2e-6, 1e-6)


@pytest.mark.parametrize("beam", [{}, NARROW_FAN])
@pytest.mark.parametrize(
    ("count", "step"), [(1, 0), (2, 90), (3, 40), (3, 60), (3, 80), (4, 45), (4, 90), (5, 36)]
)
def test_a_few_angles_with_jitter_give_the_image_of_exact_repeats(count, step, beam):
    nominal = step * (np.arange(VIEWS) % count)
    b = line_integrals(nominal, **beam)
    exact, recorded = (
        fbp(XRay(SHAPE, 10 + angles, DETECTORS, **beam, matrix_free=True))(b)
        for angles in (nominal, nominal + np.random.default_rng(0).uniform(-0.5, 0.5, VIEWS))
    )
    assert distance(recorded, exact) < 0.05


@pytest.mark.parametrize(
    ("arc", "most_error"), [(165, 0.12), (175, 0.07), (180, 0.06), (190, 0.03)]
)
def test_a_fan_over_about_half_a_turn_keeps_the_level(arc, most_error):
    """Weights that only count each line once give errors of 0.14, 0.10, 0.08 and 0.036."""
    A = XRay(SHAPE, WHOLE_TURN * arc / 360, DETECTORS, **NARROW_FAN, matrix_free=True)
    disc, inside = np.clip((23 - RADII) / 3, 0, 1), RADII < 24
    image = np.asarray(fbp(A)(A(disc)))
    assert image[inside].mean() / disc[inside].mean() == pytest.approx(min(arc / 180, 1), abs=0.005)
    assert distance(image[inside], disc[inside]) < most_error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coarse detectors", "uneven and off centre", "a distant fan"])
def test_the_adjoint_of_a_block_is_that_of_its_columns(name):
    R, images = fbp(scanner(name)), np.random.default_rng(0).normal(size=(np.prod(SHAPE), 2))
    assert R.left.left.strip
    assert_close(R.H @ images, np.stack([R.H @ image for image in images.T], axis=1))


def test_the_adjoint_of_a_block_is_nan_if_the_strips_have_become_too_narrow():
    R = fbp(scanner("coarse detectors"))
    changed = jax.tree.map(lambda leaf: 2 * leaf, R)
    assert np.isnan(changed.H @ np.ones((np.prod(SHAPE), 2))).all()


def test_a_binned_detector_takes_no_more_memory_than_its_scanner():
    beam = {"angles": WHOLE_TURN / 2, "detectors": 11, "detector_size": 8}
    A = XRay(SHAPE, **beam)
    held = [sum(leaf.nbytes for leaf in jax.tree.leaves(op)) for op in (fbp(A), A)]
    assert held[0] < held[1]


def test_a_fine_grid_is_saved_without_a_matrix():
    A = XRay((2048, 2048), np.arange(0, 180, 4), 4, detector_size=512)
    jorim.save(file := io.BytesIO(), fbp(A))
    assert len(file.getvalue()) < 10**4


@pytest.mark.parametrize("name", ["half a turn", "a fan, uneven and off centre"])
def test_the_matrix_free_form_is_saved_as_version_4(name):
    R, b = jorim.Affine(fbp(scanner(name)), blobs()), line_integrals(**SCANNERS[name])
    jorim.save(file := io.BytesIO(), R)
    assert version_of(file) == 4
    np.testing.assert_array_equal(jorim.load(io.BytesIO(file.getvalue()))(b), R(b))


def test_a_stored_back_projector_still_opens():
    """Five views of a fan from 40 pixels away, with rays 1.5 apart and the axis at index 6.25."""
    angles, values = np.radians(np.arange(5) * 50), np.random.default_rng(0).normal(size=(5, 13))
    rows, columns = np.indices((6, 7))
    x, y, expected = columns - 3, 2.5 - rows, 0
    for angle, view in zip(angles, values, strict=True):
        m = 40 / (40 + y * np.cos(angle) - x * np.sin(angle))
        place = 6.25 + m * (x * np.cos(angle) + y * np.sin(angle)) / 1.5
        expected += m**2 * np.interp(place, np.arange(13), view)
    assert_close(jorim.load(STORED)(values), expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"spacing": 0}, "spacing must be positive"),
        ({"source": -1}, "source must not be negative"),
        ({"offset": [1, 2]}, "offset must be a scalar"),
        ({"offset": float("nan")}, "offset must be finite"),
        ({"detector": [12, 0, 5, False]}, "the shapes are"),
        ({"detector": [14, -1, 0, False]}, "detector must be"),
        ({"out_shape": [42]}, "must be 2-D"),
    ],
)
def test_an_edited_back_projector_is_refused(change, cause):
    with np.load(STORED) as file:
        arrays = dict(file)
    manifest = json.loads(arrays.pop("manifest").item())
    manifest["operators"][0] |= change
    np.savez(edited := io.BytesIO(), manifest=json.dumps(manifest), **arrays)
    with pytest.raises(ValueError, match=cause):
        jorim.load(io.BytesIO(edited.getvalue()))


def test_likely_mistakes():
    with pytest.raises(TypeError, match=r"must be an operators\.XRay"):
        fbp(np.eye(2))
    with pytest.raises(ValueError, match=r"filter must be one of .*'hanning'"):
        fbp(scanner("half a turn"), filter="hanning")
