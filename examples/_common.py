"""What the examples share: their command line, their output, and reading data."""

import argparse
import contextlib
import gzip
import sys
from pathlib import Path

import jax
import numpy as np
import scipy.io
import scipy.optimize
from matplotlib import pyplot

import jorim

REACH = 7


def command_line(description):
    """A parser with the options that every example has."""
    sys.stdout.reconfigure(errors="backslashreplace")  # not every code page has Greek letters
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--output", type=Path, default="figures", help="folder for figures (default: figures)"
    )
    parser.add_argument("--small", action="store_true", help="a quick run at a small size")
    return parser


def use_double_precision():
    jax.config.update("jax_enable_x64", True)


def save(axes, folder, name):
    """Write the figure that holds `axes` to folder/name.png."""
    figure, path = np.ravel(axes)[0].figure, folder / f"{name}.png"
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120, bbox_inches="tight")
    pyplot.close(figure)
    print(f"saved {path}")


def error(estimate, truth, axis=None):
    """‖estimate − truth‖ / ‖truth‖, over `axis` or over everything."""
    truth = np.broadcast_to(truth, np.shape(estimate))
    difference = np.asarray(estimate) - truth
    return np.linalg.norm(difference, axis=axis) / np.linalg.norm(truth, axis=axis)


def print_errors(images, truth):
    width = max(map(len, images))
    for label, image in images.items():
        print(f"  {label:<{width}}  error {error(image, truth):.4f}")


@contextlib.contextmanager
def _reading(path, kind):
    """Name the file in whatever a reader makes of damage: zlib, ZIP and MAT errors all differ."""
    try:
        yield
    except (FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as cause:
        if kind == "MATLAB" and isinstance(cause, NotImplementedError):
            raise ValueError(f"{path} is in MATLAB's HDF5 format: save it with -v7") from None
        raise ValueError(f"{path} is not a {kind} file, or is damaged: {cause}") from None


def load_stack(path=None, axis=None):
    """Images along the first axis, from a NIfTI, .npy or .mat file, or else nibabel's own scan.

    `axis` is the one that runs over the slices in the file; by default the shortest.
    """
    name = "" if path is None else Path(path).name.lower()
    if name.endswith(".npy"):
        with _reading(path, "NumPy"):
            volume = np.load(path)
    elif name.endswith(".mat"):
        volume = _largest_array(path)
    elif path is None or name.endswith((".nii", ".nii.gz")):
        volume = _first_nifti_volume(path)
    else:
        raise ValueError(f"{path} must end in .nii, .nii.gz, .npy or .mat")
    volume = np.squeeze(volume)
    if volume.ndim != 3 or volume.dtype.kind not in "biuf":
        raise ValueError(
            f"{path} must hold a real stack with three axes, got {volume.dtype} {volume.shape}"
        )
    if not np.isfinite(volume).all():
        raise ValueError(f"{path} contains NaN or infinity")
    axis = 2 - np.argmin(volume.shape[::-1]) if axis is None else axis
    return np.moveaxis(volume, axis, 0).astype(float)


def load_image(path):
    """A picture file as grey levels."""
    with _reading(path, "picture"):
        image = pyplot.imread(path).astype(float)
    return image if image.ndim == 2 else image[..., :3].mean(axis=2)


def load_matlab(path):
    with _reading(path, "MATLAB"), open(path, "rb") as file:
        return scipy.io.loadmat(file)


def _largest_array(path):
    arrays = [value for value in load_matlab(path).values() if isinstance(value, np.ndarray)]
    return max(arrays, key=np.size, default=np.empty(0))


def _first_nifti_volume(path):
    import nibabel  # only those who read NIfTI need it

    path = path or Path(nibabel.__file__).parent / "tests" / "data" / "example4d.nii.gz"
    with _reading(path, "NIfTI"):
        if str(path).lower().endswith(".gz"):
            with gzip.open(path) as file:  # nibabel stops short of the checksum at the end
                while file.read(2**24):
                    pass
        data = nibabel.load(path).dataobj
        return np.asarray(data[(..., *[0] * (data.ndim - 3))])


def neighbours(stack, index):
    """The slices up to REACH either side of `index`, to learn a prior from."""
    if not 0 <= index < len(stack):
        raise ValueError(f"the slice must be from 0 to {len(stack) - 1}, got {index}")
    if not stack[index].any():
        raise ValueError(f"slice {index} is blank: choose another")
    distance = np.abs(np.arange(len(stack)) - index)
    others = stack[(distance > 0) & (distance <= REACH)]
    if len(others) < 2:
        raise ValueError(f"the stack must have at least three slices, got {len(stack)}")
    return others


def thumbnails(stack, size=16):
    """The stack with about `size` pixels along the longer side of a slice."""
    step = -(-max(stack.shape[1:]) // size)
    return stack[:, ::step, ::step]


def noise_std(clean, level):
    """The standard deviation of what `add_noise(clean, level)` adds."""
    return level * float(np.linalg.norm(clean)) / np.sqrt(clean.size)


def best_eta(A, b, truth):
    """The eta with which Tikhonov's inverse takes `b` nearest to `truth`, for a blur of sum 1."""

    def misfit(log_eta):
        return error(jorim.baselines.tikhonov(A, np.exp(log_eta))(b), truth)

    return np.exp(scipy.optimize.minimize_scalar(misfit, bounds=np.log([1e-4, 1.0])).x)


def load_tank(path):
    """The arrays of the measured tank file, and the problem with the data set's own prior.

    The data are from the Kuopio Tomography Challenge 2023 open electrical impedance tomographic
    dataset, by Räsänen, Kuusela, Jauhiainen, Arif, Scheel, Savolainen and Seppänen
    (CC BY 4.0, doi:10.5281/zenodo.10986692).
    """
    with _reading(path, "NumPy"), open(path, "rb") as stream, np.load(stream) as file:
        tank = dict(file)
    needed = {"jacobian", "data", "noise_std", "nodes", "triangles", "uses_electrode", "truth"}
    if missing := sorted(needed - tank.keys()):
        raise ValueError(f"{path} lacks the arrays {', '.join(missing)}")
    return tank, tank_problem(tank)


def tank_problem(tank):
    """The linearised problem, with the smoothness prior of the challenge's organisers."""
    smooth = jorim.priors.squared_exponential(tank["nodes"], 0.0379, variance=0.0025)
    prior = jorim.Prior(cov=smooth.cov, var=1e-9)
    return jorim.Problem(tank["jacobian"], tank["noise_std"], prior=prior)
