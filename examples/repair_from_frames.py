"""An electrode fails during a lung recording, and earlier frames alone repair the matrix.

The monitor's matrix P is pyEIT's GREIT. The earlier frames, and the images that P made of them, are
the pairs to learn from: no forward model is used. The repair is tested on a later recording,
against P's images of its complete frames. The recordings are simulated with pyEIT, or are those of
a pig's lungs that Inez Frerichs contributed to EIDORS (Frerichs, Dargaville, Dudykevych and
Rimensberger, Intensive Care Medicine 29:2312, 2003).
"""

import zipfile
import zlib
from typing import NamedTuple

import _common
import numpy as np
import scipy.spatial
from matplotlib import pyplot

import jorim

CREDIT = (
    "Data: Frerichs, Dargaville, Dudykevych and Rimensberger, Intensive Care Medicine 29:2312 "
    "(2003), from EIDORS under its Creative Commons Artistic License (with Attribution)"
)
RECORDINGS = "p1130107.get", "p1130122.get"
ELECTRODES, VOLTAGES, FRAME_LENGTH = 16, 208, 256
GREIT_DAMPING = 0.05  # pyEIT's lamb, for a smooth image: 13 degrees of freedom
BLOCKS = 5  # of consecutive frames, left out in turn: one frame is too like its neighbours
MOST_RANK = 12  # well past where the error stops falling
NOISE = 2e-3  # of a simulated voltage, beside swings of some 5 %


class Monitor(NamedTuple):
    P: jorim.operators.Operator  # from frames to images
    A: jorim.operators.Operator  # from images to frames, only for the map of the resolution
    inside: np.ndarray  # the pixels within the body
    uses_electrode: np.ndarray  # electrodes × voltages
    positions: np.ndarray  # electrodes × 2: the column and the row in an image
    model: object  # pyEIT's, to simulate with


def greit_monitor(spacing, size):
    """Adjacent drive, with the voltages in the order of the recordings."""
    from pyeit import mesh as meshing
    from pyeit.eit import greit, protocol

    mesh = meshing.create(ELECTRODES, h0=spacing)
    pattern = protocol.create(ELECTRODES, parser_meas="rotate_meas")
    solver = greit.GREIT(mesh, pattern)
    solver.setup(p=0.5, lamb=GREIT_DAMPING, n=size, jac_normalized=True)
    inside, grid = ~solver.mask, (size, size)

    # A pixel is as sensitive, for its area, as the nearest element. pyEIT leaves out the sign.
    pixels = np.column_stack([solver.xg.ravel(), solver.yg.ravel()])
    nearest = scipy.spatial.KDTree(mesh.elem_centers[:, :2]).query(pixels)[1]
    corners = mesh.node[mesh.element, :2]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    jacobian = (solver.J / areas[None])[:, nearest] * inside[None] * areas.sum() / inside.sum()
    signs = np.sign(solver.v0)[:, None]  # its Jacobian is over |v|, and a frame is over v
    A = jorim.as_operator(-signs * jacobian).reshape(grid, VOLTAGES)
    P = jorim.as_operator(-solver.H * signs.T * inside[:, None]).reshape(VOLTAGES, grid)

    drives = np.repeat(pattern.ex_mat, pattern.n_meas, axis=0)
    involved = np.hstack([drives, pattern.meas_mat.reshape(-1, 2)])
    uses_electrode = np.array([(involved == e).any(axis=1) for e in range(ELECTRODES)])
    first, last = pixels[0], pixels[-1]
    positions = (size - 1) * (mesh.node[mesh.el_pos, :2] - first) / (last - first)
    return Monitor(P, A, inside.reshape(grid), uses_electrode, positions, solver.fwd)


def relative(voltages):
    return voltages / voltages.mean(axis=0) - 1


def measured(path):
    """The two recordings in if_data_2003.zip, as frames × voltages."""
    recordings = []
    for name in RECORDINGS:
        try:
            with zipfile.ZipFile(path) as archive:
                frames = np.frombuffer(archive.read(name), "<f4").reshape(-1, FRAME_LENGTH)
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError) as cause:
            raise ValueError(f"{path} is damaged, or not the published file: {cause}") from None
        voltages = frames[:, :VOLTAGES].astype(float)
        if len(voltages) < BLOCKS or not (np.isfinite(voltages).all() and voltages.mean(0).all()):
            raise ValueError(f"{name} in {path} is too short, or has dead or missing voltages")
        recordings.append(relative(voltages))
    return recordings


def simulated(model, count):
    """Two lungs that fill a little out of step, and a heart, through the nonlinear model."""
    rng, (x, y) = np.random.default_rng(0), model.mesh.elem_centers[:, :2].T
    lungs = [np.hypot((x - side) / 0.3, y / 0.5) < 1 for side in (-0.45, 0.45)]
    organs = np.array([*lungs, np.hypot(x, y - 0.4) < 0.2])

    def recording(depths):
        seconds = np.linspace(0, 20, count)[:, None]
        swings = depths * np.sin(2 * np.pi * seconds / [4, 4, 0.7] + [0, 0.5, 0])
        clean = np.array([model.solve_eit(1 + swing @ organs) for swing in swings])
        return relative(clean * (1 + NOISE * rng.standard_normal(clean.shape)))

    return recording([0.3, 0.3, 0.1]), recording([0.35, 0.2, 0.1])


def learn(P, frames, alive, eta=None):
    """The problem of doing without the lost voltages. By default eta is cross-validated."""
    if eta is None:
        blocks = np.arange(len(frames)) * BLOCKS // len(frames)
        eta = jorim.parameters.cross_validate(frames, P(frames), P=P, observed=alive, groups=blocks)
    return jorim.Problem.from_pairs(frames, P(frames), eta, P=P, observed=alive)


def errors_by_rank(solution, P, frames, alive):
    """The error against P's images of the complete frames, for each rank from 0."""
    images = P(frames)
    problem = jorim.Problem.from_pairs(frames, images, 0.0, P=P, observed=alive)
    X, Y = np.asarray(solution.X), np.asarray(solution.Y)
    ranks = np.arange(X.shape[1] + 1)
    f = [jorim.objective(problem, X, Y * (ranks[None, :-1] < rank)) for rank in ranks]
    return np.sqrt(len(frames) * np.array(f)) / np.linalg.norm(images)


def draw_row(axes, monitor, failed, images, **scale):
    """One image for each inverse, with the electrodes. The first is from before the failure."""
    for index, (ax, image) in enumerate(zip(axes, images, strict=True)):
        shown = ax.imshow(np.where(monitor.inside, image, np.nan), **scale)
        lost = [failed] if index else []
        working = np.delete(monitor.positions, lost, axis=0)
        ax.scatter(*working.T, s=10, c="0.5", label="working electrode", clip_on=False)
        style = {"s": 110, "c": "black", "edgecolors": "white", "marker": "X", "clip_on": False}
        ax.scatter(*monitor.positions[lost].T, label="failed electrode", **style)
        ax.set_axis_off()
    return shown


def draw(monitor, failed, inverses, frame, curves, credit):
    """Each inverse's image of one frame, and the error against the rank."""
    figure, axes = pyplot.subplots(2, 2, figsize=(7.2, 7), layout="constrained")
    *panels, last = axes.ravel()
    images = [R(frame) for R in inverses.values()]
    peak = np.abs(images).max()
    shown = draw_row(panels, monitor, failed, images, cmap="RdBu_r", vmin=-peak, vmax=peak)
    for ax, label in zip(panels, inverses, strict=True):
        ax.set_title(label)
    label = "relative change in conductivity\n(air lowers it)"
    figure.colorbar(shown, cax=panels[1].inset_axes((1.06, 0.05, 0.05, 0.9)), label=label)
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    jorim.plot.risk(curves, ax=last)
    last.set(ylabel="relative error of the images", box_aspect=1)
    figure.supxlabel(credit, fontsize="small", wrap=True)
    return axes


def draw_maps(monitor, failed, inverses, credit):
    """A column for each inverse: how it amplifies noise, and its resolution."""
    white = jorim.Problem(monitor.A, 1.0)
    maps = {label: jorim.assess(white, R) for label, R in inverses.items()}
    rows = {
        "amplification of noise": [np.sqrt(m.noise_variance) for m in maps.values()],
        "resolution": [m.resolution for m in maps.values()],
    }
    figure, axes = pyplot.subplots(2, len(inverses), figsize=(8, 5.6), layout="constrained")
    for (name, images), row in zip(rows.items(), axes, strict=True):
        shown = draw_row(row, monitor, failed, images, vmin=0, vmax=np.max(images))
        figure.colorbar(shown, ax=row, label=name, shrink=0.9)
    for ax, (label, found) in zip(axes[0], maps.items(), strict=True):
        ax.set_title(f"{label}\n{found.degrees_of_freedom:.1f} degrees of freedom", size="medium")
    figure.legend(*axes[0, 1].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.supxlabel(credit, fontsize="small", wrap=True)
    return axes


def main(argv=None):
    parser = _common.command_line(__doc__)
    parser.add_argument("recordings", nargs="?", help="if_data_2003.zip (default: simulate)")
    parser.add_argument("--rank", type=int, default=3, help="of the update (default: 3)")
    parser.add_argument("--failed", type=int, default=4, help="the electrode (default: 4)")
    args = parser.parse_args(argv)
    _common.use_double_precision()
    if not 0 <= args.failed < ELECTRODES:
        parser.error(f"--failed must be from 0 to {ELECTRODES - 1}, got {args.failed}")
    if not 0 <= args.rank <= MOST_RANK:
        parser.error(f"--rank must be from 0 to {MOST_RANK}, got {args.rank}")
    try:
        recordings = measured(args.recordings) if args.recordings else None
    except (OSError, ValueError) as cause:
        parser.error(str(cause))
    monitor = greit_monitor(0.2, 16) if args.small else greit_monitor(0.05, 32)
    earlier, later = recordings or simulated(monitor.model, 40 if args.small else 100)
    credit = CREDIT if args.recordings else "Simulated lungs"
    print(credit)

    P, alive = monitor.P, ~monitor.uses_electrode[args.failed]
    print(f"Electrode {args.failed} fails: {np.sum(~alive)} of {VOLTAGES} voltages are lost")
    problem = learn(P, earlier, alive)
    print(f"Cross-validation on {len(earlier)} earlier frames gives eta = {problem.eta:.2g}")
    solution = jorim.solve(problem, MOST_RANK)
    curves = {
        "the frames learned from": errors_by_rank(solution, P, earlier, alive),
        "a later recording": errors_by_rank(solution, P, later, alive),
    }
    for label, errors in curves.items():
        print(f"Error on {label}: {errors[0]:.3f}, and {errors[args.rank]:.3f} at rank {args.rank}")

    inverses = {
        "before the failure": P,
        "after the failure": P @ jorim.operators.Diagonal(alive),
        f"repaired with rank {args.rank}": jorim.inverse(problem, jorim.solve(problem, args.rank)),
    }
    fullest = later[np.argmin(np.sum(P(later), axis=(1, 2)))]
    shown = monitor, args.failed, inverses
    _common.save(draw(*shown, fullest, curves, credit), args.output, "repair_from_frames")
    _common.save(draw_maps(*shown, credit), args.output, "repair_from_frames_maps")
    return curves


if __name__ == "__main__":
    main()
