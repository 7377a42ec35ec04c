"""Improve filtered back-projection of a limited-angle CT scan by a low-rank update.

Over 90°, back-projection smears a disc along the missing directions. The update is computed once,
and adds little to the time for an image. It comes from the scanner's geometry and five other discs,
with or without an offset, or from those discs' scans alone. The scans are simulated, or those of
the Helsinki Tomography Challenge 2022, by Meaney, Silva de Moura, Juvonen and Siltanen (CC BY 4.0,
doi:10.5281/zenodo.8041800).
"""

import time
from typing import NamedTuple

import _common
import _ct
import jax
import numpy as np
import scipy.ndimage
import scipy.sparse.linalg
from matplotlib import pyplot

import jorim

SMALLEST = 16  # pixels across, below which a hole is smaller than a pixel
LSQR_STEPS, LSQR_DAMPING = 60, 3.0  # the damping is about a thirtieth of ‖A‖ at 128²
# The two other inverses give images that look like those of "P + update".
DRAWN = {
    "back-projection": "back-projection P",
    "Tikhonov by LSQR": "Tikhonov by LSQR",
    "P + update": "P + update from\nthe model",
    "P + update from pairs": "P + update from\nexample scans",
}


class Result(NamedTuple):
    """What one inverse makes of the scans."""

    images: np.ndarray
    errors: np.ndarray
    scores: np.ndarray
    seconds: float  # for one image


def measured(folder, size, arc=90):
    """The test scans, and the full scans to learn from."""
    scans = [_ct.measured_scan(folder, name, size) for name in _ct.ARCS[arc]]
    for scan in scans:
        if not np.array_equal(from_zero(scan).angles, from_zero(scans[0]).angles):
            raise ValueError(f"scans {scans[0].name} and {scan.name} must have the same arc")
    return scans, _ct.teaching_scans(folder, size)


def simulated(size, arc, step):
    """The same for random discs, with a view every `step` degrees."""
    rng = np.random.default_rng(0)
    short, full = (_ct.Geometry(np.arange(0, end, step)) for end in (arc + step, 360))
    discs = {name: _ct.random_disc(rng) for name in _ct.TEACHING}
    scans = [_ct.simulated_scan(f"disc {k}", short, size, rng) for k in (1, 2, 3)]
    return scans, [_ct.simulated_scan(name, full, size, rng, disc) for name, disc in discs.items()]


def from_zero(scan):
    """A scan that starts at another angle is a scan from 0° of the rotated object."""
    return scan.geometry._replace(angles=scan.geometry.angles - scan.geometry.angles[0])


def tikhonov_by_lsqr(A):
    def reconstruct(sinogram):
        image, *_ = scipy.sparse.linalg.lsqr(
            A, sinogram.ravel(), LSQR_DAMPING, atol=0, btol=0, iter_lim=LSQR_STEPS
        )
        return image.reshape(A.in_shape)

    return reconstruct


def prior_by_lsqr(A, images, eta):
    """The affine inverse with no rank limit, by LSQR for z in x = μ + Lz, with covariance LLᵀ."""
    mean, spread = _ct.disc_moments(images)
    width = _ct.CORRELATION * len(mean) / np.sqrt(2)

    def smooth(flat):  # white noise keeps a variance of 1
        blurred = scipy.ndimage.gaussian_filter(flat.reshape(mean.shape), width, mode="constant")
        return 2 * np.sqrt(np.pi) * width * blurred.ravel()

    whitened = scipy.sparse.linalg.LinearOperator(
        A.shape,
        lambda z: A.matvec(spread.ravel() * smooth(z)),
        lambda b: smooth(spread.ravel() * A.rmatvec(b)),
    )
    expected = A.matvec(mean.ravel())

    def reconstruct(sinogram):
        z, *_ = scipy.sparse.linalg.lsqr(
            whitened, sinogram.ravel() - expected, eta, atol=0, btol=0, iter_lim=LSQR_STEPS
        )
        return mean + spread * smooth(z).reshape(mean.shape)

    return reconstruct


def updated(label, problem, rank):
    start = time.perf_counter()
    solution = jax.block_until_ready(jorim.solve(problem, min(rank, problem.shape[0])))
    print(f"{label} of rank {solution.rank} took {time.perf_counter() - start:.1f} s, ", end="")
    print(f"compilation included, and lowers f by {solution.gains.sum():.4f}")
    return jorim.inverse(problem, solution)


def evaluate(inverse, scans):
    """The time is the least over the scans, which leaves out compilation."""
    rows = []
    for scan in scans:
        start = time.perf_counter()
        image = np.asarray(inverse(scan.sinogram))
        seconds = time.perf_counter() - start
        image = _ct.turned(image, scan.geometry.angles[0], order=3)
        error = _common.error(image, scan.truth)
        rows.append((image, error, _ct.score(image, scan.segmentation), seconds))
    images, errors, scores, seconds = map(np.array, zip(*rows, strict=True))
    return Result(images, errors, scores, seconds.min())


def draw(scans, results, credit):
    """A row for each scan, on one grey scale."""
    rows, columns = len(scans), 1 + len(DRAWN)
    size = 1.8 * columns, 2.0 * rows + 0.9
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    brightest = max(scan.truth.max() for scan in scans)
    for index, (scan, row) in enumerate(zip(scans, axes, strict=True)):
        panels = {f"truth of scan {scan.name}": scan.truth}
        for label, title in DRAWN.items():
            result = results[label]
            heading = f"{title}\n" if index == 0 else ""
            panels[f"{heading}score {result.scores[index]:.3f}"] = result.images[index]
        for ax, (title, image) in zip(row, panels.items(), strict=True):
            ax.imshow(image, cmap="gray", vmin=0, vmax=brightest)
            ax.set_title(title, fontsize="medium")
            ax.set_axis_off()
    legend = "The score compares the segmented image with the truth, and 1 is best."
    figure.supxlabel(f"{legend}\n{credit}", fontsize="small", wrap=True)
    return axes


def main(argv=None):
    parser = _common.command_line(__doc__)
    parser.add_argument(
        "folder", nargs="?", help="with the htc2022_*.mat files (default: simulate)"
    )
    parser.add_argument("--size", type=int, help="pixels across (default: 128, or 32 if --small)")
    parser.add_argument("--rank", type=int, default=50, help="of the update (default: 50)")
    parser.add_argument("--eta", type=float, default=0.3, help="the noise level (default: 0.3)")
    parser.add_argument("--arc", type=int, choices=_ct.ARCS, default=90, help="in degrees")
    args = parser.parse_args(argv)
    _common.use_double_precision()
    default_size, step = (32, 3.0) if args.small else (128, 0.5)
    size = default_size if args.size is None else args.size
    if not SMALLEST <= size <= _ct.FULL_SIZE:
        parser.error(f"--size must be from {SMALLEST} to {_ct.FULL_SIZE}, got {size}")
    if not 0 <= args.rank <= size**2:
        parser.error(f"--rank must be from 0 to {size**2}, got {args.rank}")
    if not 0 < args.eta < np.inf:
        parser.error(f"--eta must be positive and finite, got {args.eta}")
    try:
        if args.folder:
            scans, teaching = measured(args.folder, size, args.arc)
        else:
            scans, teaching = simulated(size, args.arc, step)
    except ValueError as cause:
        parser.error(str(cause))
    credit = _ct.CREDIT if args.folder else "Simulated discs"
    print(credit)

    geometry, rank = from_zero(scans[0]), args.rank
    images = np.array([scan.truth for scan in teaching])
    problem = _ct.scan_problem(geometry, _ct.disc_prior(images), args.eta)
    print(f"{len(geometry.angles)} views over {args.arc}°: A is {problem.shape[0]:,} × {size**2:,}")

    *pairs, phantoms = _ct.pairs(teaching, geometry)
    eta = jorim.parameters.cross_validate(*pairs, P=problem.P, affine=True, groups=phantoms)
    print(f"Leaving out a phantom at a time gives eta = {eta:.3g} for {len(phantoms)} pairs")
    learned = jorim.Problem.from_pairs(*pairs, eta, P=problem.P, affine=True)
    inverses = {
        "back-projection": problem.P,
        "Tikhonov by LSQR": tikhonov_by_lsqr(problem.A),
        "no rank limit, by LSQR": prior_by_lsqr(problem.A, images, args.eta),
        "P + update": updated("The update", problem, rank),
        "P + affine update": updated("The affine update", problem.replace(affine=True), rank),
        "P + update from pairs": updated("The update from pairs", learned, rank),
    }
    results = {label: evaluate(inverse, scans) for label, inverse in inverses.items()}
    print(f"Means over {', '.join(scan.name for scan in scans)}:")
    for label, result in results.items():
        print(
            f"  {label:<23} error {result.errors.mean():.3f}  score {result.scores.mean():.3f}  "
            f"{1000 * result.seconds:6.1f} ms an image"
        )
    name = "improve_ct" if args.arc == 90 else f"improve_ct_{args.arc}"
    _common.save(draw(scans, results, credit), args.output, name)
    return results


if __name__ == "__main__":
    main()
