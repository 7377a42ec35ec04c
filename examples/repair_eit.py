"""Repair the stored inverse of an impedance tomograph after two of its electrodes fail.

The stored matrix, fed zeros for the lost measurements, gives a wrong picture. A low-rank update
brings it close to a full refit. The data are simulated with pyEIT, or measured in a water tank.
"""

from pathlib import Path
from typing import NamedTuple

import _common
import _kuopio
import numpy as np
from _electrode_model import CONTACT, ELECTRODES, PITCH, RADIUS, Tank
from matplotlib import pyplot

import jorim


class Tomograph(NamedTuple):
    problem: jorim.Problem
    frames: np.ndarray  # targets × measurements
    uses_electrode: np.ndarray  # electrodes × measurements
    mesh: tuple
    truth: np.ndarray  # targets × triangles: −1 where resistive, 1 where conductive
    positions: np.ndarray  # electrodes × 2


def simulated(electrodes=32, spacing=0.07):
    """A disc with two inclusions. The data come from the nonlinear model, plus noise."""
    from pyeit import mesh as meshing
    from pyeit.eit import fem, protocol

    mesh = meshing.create(electrodes, h0=spacing)
    pattern = protocol.create(electrodes)
    model = fem.EITForward(mesh, pattern)
    jacobian, empty = model.compute_jac()
    centres = mesh.elem_centers[:, :2]

    def disc(x, y):
        return 1.0 * (np.hypot(centres[:, 0] - x, centres[:, 1] - y) < 0.22)

    truth = np.array([disc(0.45, 0.3) - disc(-0.3, -0.4), disc(0.1, -0.5) - disc(-0.45, 0.35)])
    clean = np.array([model.solve_eit(1 + 0.3 * target) - empty for target in truth])
    eta = 0.02 * clean.std()
    frames = clean + eta * np.random.default_rng(0).standard_normal(clean.shape)

    drives = np.repeat(pattern.ex_mat, pattern.n_meas, axis=0)
    involved = np.hstack([drives, pattern.meas_mat.reshape(-1, 2)])
    uses_electrode = np.array([(involved == e).any(axis=1) for e in range(electrodes)])
    prior = jorim.priors.squared_exponential(centres, 0.2, variance=0.1**2)
    problem = jorim.Problem(-jacobian, eta, prior=prior)  # pyEIT leaves out the sign
    nodes = mesh.node[:, :2]
    return Tomograph(
        problem, frames, uses_electrode, (nodes, mesh.element), truth, nodes[mesh.el_pos]
    )


def published(folder):
    """What the repacked file holds, from the challenge's own files and a simulated Jacobian."""
    reference = _kuopio.read_reference(folder)
    training, model = _kuopio.read_training(folder, reference), Tank(0.007, 6)
    voltages = np.abs(reference.voltages)
    return {
        "jacobian": model.jacobian(1.0, CONTACT, reference.currents, reference.differences),
        "data": training.data,
        "noise_std": np.hypot(5e-4 * voltages, 1e-4 * voltages.max()),
        "nodes": model.nodes,
        "triangles": model.triangles,
        "uses_electrode": reference.uses_electrode,
        "truth": training.truths,
    }


def measured(path):
    """The four training targets of the Kuopio Tomography Challenge 2023."""
    if Path(path).is_dir():
        tank = published(path)
        problem = _common.tank_problem(tank)
    else:
        tank, problem = _common.load_tank(path)
    nodes, triangles, labels = tank["nodes"], tank["triangles"], tank["truth"]
    # The segmentation is a square image of the tank: 0 water, 1 resistive, 2 conductive.
    x, y = nodes[triangles].mean(axis=1).T / np.abs(nodes).max()
    rows, columns = (((1 + u) / 2 * labels.shape[-1]).astype(int) for u in (-y, x))
    truth = np.array([0.0, -1.0, 1.0])[labels[:, rows, columns].astype(int)]
    angles = np.pi / 2 + PITCH * np.arange(ELECTRODES)
    positions = RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    return Tomograph(
        problem, tank["data"], tank["uses_electrode"], (nodes, triangles), truth, positions
    )


def repair(problem, frames, alive, rank):
    """Images from the stale inverse, the repaired one and a full refit; and the solution."""
    stored = jorim.baselines.bayes(problem)
    frames = np.where(alive[None], frames, 0)

    broken = problem.replace(P=stored, observed=alive)
    solution = jorim.solve(broken, rank)
    images = {
        "stale": stored(frames),
        f"repaired, rank {rank}": jorim.inverse(broken, solution)(frames),
        "full refit": jorim.baselines.bayes(broken)(frames),
    }
    return images, solution


def draw(tomograph, before, images, failed, targets, *, brief=False):
    """A row for each of `targets`; or if `brief`, four panels of one target in a square."""
    after = {
        "after the failure": images["stale"],
        "repaired by the update": list(images.values())[1],
        "recomputed matrix": images["full refit"],
    }
    if brief:
        del after["recomputed matrix"]
    grid, size = ((2, 2), (5.6, 5.6)) if brief else ((len(targets), 5), (11.5, 2.4 * len(targets)))
    figure, axes = pyplot.subplots(*grid, figsize=size, layout="constrained")
    axes = axes.reshape(len(targets), -1)
    for target, row in zip(targets, axes, strict=True):
        peak = np.abs(before[target]).max()
        panels = {
            "the true objects": tomograph.truth[target],
            "before the failure": before[target] / peak,
        }
        for label, stack in after.items():
            change = _common.error(stack[target], before[target])
            panels[f"{label}\nchanged by {100 * change:.0f} %"] = stack[target] / peak
        for ax, (title, image) in zip(row, panels.items(), strict=True):
            shown = draw_tank(ax, tomograph, image, title)
            has_failed = title not in ("the true objects", "before the failure")
            lost = failed if has_failed else []
            marks = [
                ax.scatter(*np.delete(tomograph.positions, lost, axis=0).T, s=6, c="0.5"),
                ax.scatter(*tomograph.positions[lost].T, s=45, c="black", marker="x"),
            ]
    bar = figure.colorbar(shown, ax=axes, ticks=[-1, 0, 1], shrink=0.6, aspect=30)
    bar.set_ticklabels(["conducts\nless", "water", "conducts\nmore"])
    labels = ["working electrode", "failed electrode"]
    figure.legend(marks, labels, loc="outside lower center", ncols=2, frameon=False)
    return axes


def draw_tank(ax, tomograph, image, title):
    """An image on the tank's mesh, with values from −1 to 1."""
    nodes, triangles = tomograph.mesh
    shading = "gouraud" if len(image) == len(nodes) else "flat"
    shown = ax.tripcolor(
        *nodes.T, image, triangles=triangles, shading=shading, cmap="RdBu_r", vmin=-1, vmax=1
    )
    ax.set(title=title, aspect="equal")
    ax.margins(0.04)
    ax.set_axis_off()
    return shown


def main(argv=None):
    parser = _common.command_line(__doc__)
    parser.add_argument(
        "tank",
        nargs="?",
        help="the Kuopio challenge's folder, or eit_tank.npz (default: simulate with pyEIT)",
    )
    parser.add_argument("--rank", type=int, default=30, help="of the update (default: 30)")
    parser.add_argument(
        "--failed", type=int, nargs="+", default=[0, 1], help="electrodes (default: 0 1)"
    )
    args = parser.parse_args(argv)
    _common.use_double_precision()
    try:
        if args.tank:
            tomograph = measured(args.tank)
        else:
            tomograph = simulated(16, 0.15) if args.small else simulated()
    except (OSError, EOFError, ValueError) as cause:
        parser.error(str(cause))
    electrodes, most = len(tomograph.uses_electrode), min(tomograph.problem.shape)
    if not all(0 <= electrode < electrodes for electrode in args.failed):
        parser.error(f"--failed takes electrodes from 0 to {electrodes - 1}, got {args.failed}")
    if not 0 <= args.rank <= most:
        parser.error(f"--rank must be from 0 to {most}, got {args.rank}")

    alive = ~tomograph.uses_electrode[args.failed].any(axis=0)
    print(f"Electrodes {args.failed} fail: {np.sum(~alive)} of {alive.size} measurements are lost")
    images, solution = repair(tomograph.problem, tomograph.frames, alive, args.rank)
    print(f"Expected squared error: {solution.history[0]:.4g} stale, ", end="")
    print(f"{solution.f:.3g} ± {solution.f_error:.1g} repaired")
    print("Error against the full refit, for each target:")
    *labels, refit = images
    errors = {label: _common.error(images[label], images[refit], axis=1) for label in labels}
    for label, values in errors.items():
        print(f"  {label:<18}", *(f"{value:.3f}" for value in values))
    before = jorim.baselines.bayes(tomograph.problem)(tomograph.frames)
    shown = tomograph, before, images, args.failed
    _common.save(draw(*shown, range(len(tomograph.truth))), args.output, "repair_eit")
    _common.save(draw(*shown, [0], brief=True), args.output, "repair_eit_brief")
    return errors


if __name__ == "__main__":
    main()
