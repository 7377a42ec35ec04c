"""Combine shifted frames from a fibre bundle into one sharp image, by a sparse inverse.

A bundle of optical fibres samples a scene only at its cores. If the scene moves a little between
frames, the cores of all frames together sample it more densely. This finds the cores and the
shifts, and compares a sparse inverse with linear interpolation on triangles. Every third frame is
held out, and both methods have to predict it.

The measured frames are from PyFibreBundle (Michael Hughes, University of Kent; MIT licence):

    git clone https://github.com/MikeHughesKent/PyFibreBundle
"""

from pathlib import Path

import _common
import numpy as np
import scipy.interpolate
import scipy.ndimage
import scipy.signal
import scipy.sparse
from matplotlib import pyplot

import jorim

CORE_WIDTH, CORE_SPACING = 0.8, 4.5
"""In camera pixels: the standard deviation of what a core sees, and the distance between cores."""

PIXEL, NOISE, WEIGHTS = 1.25, 0.04, 48
"""The size of the image's pixels, the noise of a core's relative value, and weights for a pixel."""

MEASURED_CENTRE = 550, 560
"""The row and column of the camera around which the measured frames show the finest bars."""


def read(folder):
    """The flat background and the frames, from anywhere under `folder`."""
    places = sorted(path.parent for path in Path(folder).rglob("background.tif"))
    for place in places:
        files = [path for path in place.glob("data/*.tif") if path.stem.isdigit()]
        if len(files) >= 3:
            files = [place / "background.tif", *sorted(files, key=lambda path: int(path.stem))]
            images = [_common.load_image(path) for path in files]
            if len({image.shape for image in images}) > 1:
                raise ValueError(f"the images in {place} differ in size")
            return images[0], np.array(images[1:])
    raise ValueError(f"{folder} has no background.tif beside frames data/1.tif, data/2.tif, ...")


def simulate(side, count=12):
    """The same for bright and dark patches behind a hexagonal bundle, on `side`² pixels."""
    rng, steps = np.random.default_rng(0), np.indices((side // 3,) * 2).reshape(2, -1).T
    cores = CORE_SPACING * np.c_[steps[:, 0] * 0.75**0.5, steps[:, 1] + steps[:, 0] % 2 / 2]
    cores = np.round(cores + rng.normal(0, 0.2, cores.shape)).astype(int)
    cores = cores[np.all((cores > 1) & (cores < side - 2), axis=1)]
    patches = scipy.ndimage.gaussian_filter(rng.normal(size=(side, side)), 4) > 0
    scene = scipy.ndimage.gaussian_filter(0.5 + patches, CORE_WIDTH)
    brightness = rng.uniform(800, 1200, len(cores))

    def image(values):
        spots = np.zeros((side, side))
        spots[tuple(cores.T)] = brightness * values
        return scipy.ndimage.gaussian_filter(spots, CORE_WIDTH)

    shifts = np.vstack([[0, 0], rng.uniform(-6, 6, (count - 1, 2))])
    seen = [scipy.ndimage.map_coordinates(scene, (cores + s).T, mode="nearest") for s in shifts]
    return image(1), np.array([image(v + rng.normal(0, NOISE, len(cores))) for v in seen])


def peak_offset(before, peak, after):
    """How far the top of a parabola through three equally spaced values is from the middle one."""
    return (before - after) / np.minimum(2 * (before - 2 * peak + after), -1e-12)


def find_cores(background):
    """The rows and columns of the bright local maxima, to a fraction of a pixel."""
    smooth = scipy.ndimage.gaussian_filter(background, CORE_WIDTH)
    peaks = (smooth == scipy.ndimage.maximum_filter(smooth, 3)) & (smooth > smooth.max() / 4)
    y, x = np.array(np.nonzero(peaks[1:-1, 1:-1])) + 1
    if len(y) < 100:
        raise ValueError(f"the background shows only {len(y)} cores")
    down = peak_offset(smooth[y - 1, x], smooth[y, x], smooth[y + 1, x])
    right = peak_offset(smooth[y, x - 1], smooth[y, x], smooth[y, x + 1])
    return np.c_[y + down, x + right]


def core_values(background, frames, cores):
    """Each frame at the cores, relative to the background and to the frame's median."""

    def at_cores(image):
        smooth = scipy.ndimage.gaussian_filter(image, CORE_WIDTH)
        return smooth[tuple(np.round(cores).astype(int).T)]

    values = np.array([at_cores(frame) for frame in frames]) / at_cores(background)
    return values / np.median(values, axis=1, keepdims=True)


def on_triangles(places, values, points):
    """Linear interpolation between the three places around each point."""
    return scipy.interpolate.LinearNDInterpolator(places, values, fill_value=1)(points)


def find_shifts(cores, values, corner, side):
    """What to add to a core to get its place in the first frame, from cross-correlations."""
    points = corner + np.moveaxis(np.indices((side, side)), 0, -1)
    images = np.moveaxis(on_triangles(cores, values.T, points), -1, 0)
    images -= scipy.ndimage.gaussian_filter(images, (0, 2 * CORE_SPACING, 2 * CORE_SPACING))
    margin, shifts = side // 7, []
    for image in images:
        match = scipy.signal.correlate(images[0], image[margin:-margin, margin:-margin], "valid")
        y, x = np.array(np.unravel_index(match[1:-1, 1:-1].argmax(), (2 * margin - 1,) * 2)) + 1
        top = y + peak_offset(*match[y - 1 : y + 2, x]), x + peak_offset(*match[y, x - 1 : x + 2])
        shifts.append(np.array(top) - margin)
    return np.array(shifts)


def sampling_matrix(places, size):
    """A row for each core, which sees a Gaussian around its place. Places are in image pixels."""
    pixels = np.round(places).astype(int)[:, None] + np.indices((5, 5)).reshape(2, -1).T - 2
    weights = np.exp(-np.sum((pixels - places[:, None]) ** 2, 2) * (PIXEL / CORE_WIDTH) ** 2 / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    arrays = weights.ravel(), (pixels @ [size, 1]).ravel(), 25 * np.arange(len(places) + 1)
    return scipy.sparse.csr_array(arrays, (len(places), size**2))


def combine(places, values, size):
    """The image of `size` × `size` pixels by each method."""
    prior = jorim.priors.matern((size, size), 15.0, nu=0.5, variance=0.06, spacing=PIXEL, mean=1.0)
    problem = jorim.Problem(sampling_matrix(places, size), NOISE, prior=prior, affine=True)
    R = jorim.inverse(problem, jorim.sparse_update(problem, WEIGHTS))
    pixels = np.moveaxis(np.indices((size, size)), 0, -1)
    return {
        "interpolation on triangles": on_triangles(places, values, pixels),
        "sparse inverse": np.reshape(R(values), (size, size)),
    }


def draw(frame, images):
    """The middle of the scene, enlarged."""
    axes = pyplot.subplots(1, 3, figsize=(10, 3.7), layout="constrained")[1]
    limits = np.percentile(images["sparse inverse"], [1, 99])
    for axis, (title, image) in zip(
        axes, ({"one camera frame": frame} | images).items(), strict=True
    ):
        middle = slice(len(image) // 4, 3 * len(image) // 4)
        grey = limits if title in images else (None, None)
        axis.imshow(image[middle, middle], cmap="gray", vmin=grey[0], vmax=grey[1])
        axis.set(title=title, xticks=[], yticks=[])
    return axes


def main(argv=None):
    parser = _common.command_line(__doc__)
    parser.add_argument("folder", nargs="?", help="a clone of PyFibreBundle (default: simulate)")
    args = parser.parse_args(argv)
    size = 80 if args.small and not args.folder else 256
    side = round(size * PIXEL)
    corner = np.array(MEASURED_CENTRE) - side // 2 if args.folder else np.array([20, 20])
    try:
        background, frames = read(args.folder) if args.folder else simulate(side + 40)
        if np.any(corner + side > background.shape):
            raise ValueError(f"the images must have at least {corner + side} rows and columns")
        cores = find_cores(background)
    except (OSError, ValueError) as cause:
        parser.error(str(cause))
    values = core_values(background, frames, cores)
    shifts = find_shifts(cores, values, corner, side)
    print(f"{len(cores):,} cores and {len(frames)} frames. Their shifts, in rows and columns:")
    print(shifts.T.round(1))

    places = (cores + shifts[:, None] - corner) / PIXEL
    inside = np.all((places > 2) & (places < size - 3), axis=2)
    held_out = (np.arange(len(frames)) % 3 == 2)[:, None]
    used, tested = inside & ~held_out, inside & held_out
    images = combine(places[used], values[used], size)
    predictions = {
        "interpolation on triangles": on_triangles(places[used], values[used], places[tested]),
        "sparse inverse": sampling_matrix(places[tested], size) @ images["sparse inverse"].ravel(),
    }
    errors = {k: np.sqrt(np.mean((x - values[tested]) ** 2)) for k, x in predictions.items()}
    print("RMS error in predicting the held-out frames, including their own noise:")
    for label, error in errors.items():
        print(f"  {label:<28}{error:.4f}")
    frame = frames[0, corner[0] : corner[0] + side, corner[1] : corner[1] + side]
    _common.save(draw(frame, images), args.output, "fibre_bundle")
    return errors


if __name__ == "__main__":
    main()
