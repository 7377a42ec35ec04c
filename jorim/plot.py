"""Plots of the expected squared error, of reconstructions and of an update's modes.

Each function draws on the axes that it is given, or else in a new figure, and returns the axes. A
new figure needs matplotlib, which the `plot` extra installs; without it, `ImportError` is raised.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jorim._core.arrays import as_count, as_shape
from jorim._core.foreign import to_numpy
from jorim._core.typing import ArrayLike, ShapeLike
from jorim._risk.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["modes", "reconstructions", "risk"]

_PANEL_INCHES = 2.5
"""Three panels then fill the width of a page."""

_MOST_MARKERS = 32
"""On a longer curve they would run together."""

_RINGING = 0.25
"""How far below zero an image of intensities may ring, as a fraction of its peak."""

_FLAT = 1e-6
"""A coordinate that varies by less than this fraction of a mesh's extent counts as constant."""


def risk(
    solutions: Solution | Mapping[str, Solution | ArrayLike], *, ax: Axes | None = None
) -> Axes:
    """Plot the expected squared error f against the rank, from rank 0.

    The scale is logarithmic if f spans more than a factor of ten.

    Args:
        solutions: one `Solution`, or a dict from labels to solutions or to vectors of f by rank.
        ax: the matplotlib `Axes` to draw on.

    Returns:
        The `Axes`.

    Raises:
        TypeError: if `solutions` is of another kind.
        ValueError: if it is empty, or holds a stack of solutions.

    Example:
        Compare how quickly f falls at two noise levels. `ax.figure.savefig("risk.png")` saves the
        plot.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> quiet, noisy = jorim.solve(problem, 8), jorim.solve(problem.replace(eta=0.01), 8)
        >>> ax = jorim.plot.risk({"little noise": quiet, "much noise": noisy})
        >>> print([line.get_label() for line in ax.lines])
        ['little noise', 'much noise']

    See Also:
        `Solution` has these values as its `history`.
        `plot.modes` draws the columns of the update.
    """
    items = solutions.items() if isinstance(solutions, Mapping) else [(None, solutions)]
    curves = {label: _history(solution) for label, solution in items}
    if not curves:
        raise ValueError("solutions must not be empty")
    if ax is None:
        _, ax = _pyplot().subplots(figsize=(5.5, 3.6), layout="constrained")
    for label, f in curves.items():
        ax.plot(
            f, marker="o" if len(f) <= _MOST_MARKERS else None, markersize=3.5, label=str(label)
        )
    least, greatest = _limits([*curves.values()])
    if 0 < 10 * least < greatest:
        ax.set_yscale("log")
    ax.set(xlabel="rank", ylabel="expected squared error $f$")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    if isinstance(solutions, Mapping):
        ax.legend(frameon=False)
    return ax


def reconstructions(
    images: Mapping[str, ArrayLike],
    truth: ArrayLike | None = None,
    *,
    mesh: tuple[ArrayLike, ArrayLike] | None = None,
    errors: bool = True,
    axes: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw labelled images side by side, on one colour scale.

    If there is a `truth`, it comes first and sets the scale, and each title gives the relative
    error ‖image − truth‖ / ‖truth‖. A complex image is shown by its modulus.

    Args:
        images: a dict from labels to arrays. Each is a signal, a 2-D image, or a vector with one
            value for each node or each cell of `mesh`.
        truth: an array of the shape of each image.
        mesh: `(nodes, triangles)` of shapes (n, 2) and (k, 3), with indices from 0. Nodes of shape
            (n, 3) will do if one coordinate is constant.
        errors: whether a second row shows |image − truth|, darker where larger.
        axes: an array of matplotlib `Axes`, of the shape of the result.

    Returns:
        An array of `Axes` with one or two rows, and a column for the truth and for each image.

    Raises:
        TypeError: if `images` is not a dict with at least one entry.
        ValueError: if the shapes do not fit each other, or the mesh is not flat.

    Example:
        Show a blurred image beside its deblurred version.

        >>> A, x = jorim.testproblems.blur(32, psf=3)
        >>> images = {"blurred": A(x), "deblurred": jorim.baselines.tikhonov(A, 0.03)(A(x))}
        >>> axes = jorim.plot.reconstructions(images, truth=x)
        >>> print(axes[0, 2].get_title())
        deblurred
        error 0.206

    See Also:
        `plot.risk` plots the expected squared error against the rank.
        `plot.modes` draws the columns of an update.
    """
    if not isinstance(images, Mapping) or not images:
        raise TypeError("images must be a dict from labels to arrays, with at least one entry")
    mesh = _as_mesh(mesh)
    titles = [str(label) for label in images]
    panels = [_as_picture(images[label], f"images[{label!r}]", mesh) for label in images]
    misfits: list[np.ndarray] = []
    if truth is not None:
        truth = _as_picture(truth, "truth", mesh)
        for index, panel in enumerate(panels):
            if panel.shape != truth.shape:
                raise ValueError(
                    f"images[{titles[index]!r}] must have the truth's shape {truth.shape}, "
                    f"got {panel.shape}"
                )
            misfits.append(np.abs(panel - truth))
            known = ~np.isnan(truth)
            if size := np.linalg.norm(truth[known]):
                titles[index] += f"\nerror {np.linalg.norm(misfits[-1][known]) / size:#.3g}"
        titles, panels = ["truth", *titles], [truth, *panels]

    rows = 2 if errors and misfits else 1
    axes = _as_grid(axes, rows, len(panels), panels[0], mesh)
    panels = [np.abs(panel) if np.iscomplexobj(panel) else panel for panel in panels]
    # The truth sets the scale, or one failed reconstruction would wash out all the others.
    scale = _colour_scale(panels if truth is None or not truth.any() else panels[:1])
    _draw_row(axes[0], panels, mesh, scale)
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(title, fontsize="medium")
    if truth is not None and _is_signal(truth, mesh):
        for ax in axes[0, 1:]:
            ax.plot(panels[0], color="0.6", linewidth=1, linestyle="--", zorder=1)
    if rows == 2:
        axes[1, 0].set_axis_off()
        scale = {"cmap": "gray_r", "vmin": 0, "vmax": _limits(misfits)[1]}
        _draw_row(axes[1, 1:], misfits, mesh, scale, label="absolute error")
    return axes


def modes(
    solution: Solution,
    shape: ShapeLike | None = None,
    *,
    mesh: tuple[ArrayLike, ArrayLike] | None = None,
    count: int = 6,
    axes: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw the first columns of X, which are the patterns that an update adds to an image.

    Each is scaled to its own peak. Without `shape` or `mesh`, they are drawn as curves.

    Args:
        solution: a `Solution`, with X of shape (q, rank).
        shape: the shape of an image with q pixels, as a tuple of one or two ints.
        mesh: `(nodes, triangles)` of shapes (n, 2) and (k, 3), with indices from 0. Nodes of shape
            (n, 3) will do if one coordinate is constant.
        count: the most modes to draw.
        axes: an array of matplotlib `Axes`, of the shape of the result.

    Returns:
        A vector of `Axes`, with one for each mode that is drawn.

    Raises:
        TypeError: if `solution` is not a `Solution`.
        ValueError: if it has rank 0 or is a stack, if the shapes do not fit each other, or if the
            mesh is not flat.

    Example:
        Draw the three patterns that lower the error most.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> axes = jorim.plot.modes(jorim.solve(problem, 8), count=3)
        >>> print(axes[0].get_title())
        mode 1
        gain 1.72

    See Also:
        `plot.risk` plots the expected squared error against the rank.
        `plot.reconstructions` draws images side by side.
    """
    if not hasattr(solution, "gains"):
        raise TypeError(f"solution must be a jorim.Solution, got {type(solution).__name__}")
    X, mesh = np.asarray(solution.X), _as_mesh(mesh)
    if X.ndim != 2:
        raise ValueError(f"solution must be a single solution, got a stack with X of {X.shape}")
    count = min(as_count(count, "count", least=1), int(solution.rank))
    if count == 0:
        raise ValueError("solution has rank 0, so it has no modes")
    shape = as_shape(len(X) if shape is None else shape, "shape")
    if math.prod(shape) != len(X):
        raise ValueError(f"shape must have the {len(X)} elements of a mode, got {shape}")
    panels = [_as_picture(column.reshape(shape), "a mode", mesh) for column in X.T[:count]]
    axes = _as_grid(axes, 1, count, panels[0], mesh)[0]
    for index, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
        panel = np.abs(panel) if np.iscomplexobj(panel) else panel
        peak = panel.flat[np.argmax(np.abs(panel))]  # with its sign, which is arbitrary in a mode
        _draw(ax, panel / (peak or 1), mesh, {"cmap": "RdBu_r", "vmin": -1, "vmax": 1})
        ax.set_title(f"mode {index + 1}\ngain {solution.gains[index]:.3g}", fontsize="medium")
    return axes


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jorim.plot needs matplotlib: install jorim with its `plot` extra, 'jorim[plot]'"
        ) from error
    return pyplot


def _history(solution: Any) -> np.ndarray:
    try:
        f = to_numpy(getattr(solution, "history", solution), "solutions")
    except TypeError:
        raise TypeError(
            "solutions must be a Solution, or a dict from labels to solutions or arrays, "
            f"got {type(solution).__name__}"
        ) from None
    f = f.ravel() if f.ndim == 2 and 1 in f.shape and not hasattr(solution, "history") else f
    if f.ndim != 1 or not f.size:
        raise ValueError(f"solutions must each hold one f for every rank, got shape {f.shape}")
    return f[: int(solution.rank) + 1] if hasattr(solution, "history") else f


def _as_mesh(mesh: Any) -> tuple[np.ndarray, np.ndarray] | None:
    if mesh is None:
        return None
    parts = [to_numpy(part, "mesh") for part in mesh]
    if [part.shape[1:] for part in parts] not in ([(2,), (3,)], [(3,), (3,)]):
        raise ValueError(
            "mesh must be (nodes, triangles) of shapes (n, 2) and (k, 3), "
            f"got shapes {[part.shape for part in parts]}"
        )
    return _in_the_plane(parts[0]), parts[1]


def _in_the_plane(nodes: np.ndarray) -> np.ndarray:
    """Mesh generators give a plane mesh three coordinates. Drop the one that is constant."""
    if nodes.shape[1] == 2:
        return nodes
    extents = np.ptp(nodes, axis=0)
    if not extents.min() <= _FLAT * extents.max():
        raise ValueError(
            f"mesh must be flat, but its nodes extend over {extents} along the three axes. "
            "To draw a projection, pass two columns of the nodes."
        )
    return np.delete(nodes, np.argmin(extents), axis=1)


def _as_picture(value: Any, name: str, mesh: Any) -> np.ndarray:
    picture = np.atleast_1d(np.squeeze(to_numpy(value, name)))
    if mesh is not None and picture.shape not in [(len(part),) for part in mesh]:
        raise ValueError(
            f"{name} must have a value for each of the mesh's {len(mesh[0])} nodes "
            f"or {len(mesh[1])} cells, got shape {picture.shape}"
        )
    if picture.ndim > 2:
        raise ValueError(f"{name} must have one or two axes, got {picture.shape}: pass a slice")
    return picture.astype(np.result_type(picture, float))


def _is_signal(picture: np.ndarray, mesh: Any) -> bool:
    return mesh is None and picture.ndim == 1


def _as_grid(axes: Any, rows: int, columns: int, picture: np.ndarray, mesh: Any) -> np.ndarray:
    if axes is None:
        aspect = np.clip(picture.shape[0] / picture.shape[1], 0.4, 2) if picture.ndim == 2 else 1
        if _is_signal(picture, mesh):
            aspect = 0.8
        size = (_PANEL_INCHES * columns + 0.6, _PANEL_INCHES * aspect * rows + 0.5)
        _, axes = _pyplot().subplots(rows, columns, figsize=size, layout="compressed")
    axes = np.asarray(axes, object)
    if axes.size != rows * columns:
        raise ValueError(f"axes must have shape {(rows, columns)}, got {axes.shape}")
    return axes.reshape(rows, columns)


def _limits(pictures: Sequence[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate([picture[np.isfinite(picture)] for picture in pictures])
    return (values.min(), values.max()) if values.any() else (0, 1)


def _colour_scale(pictures: Sequence[np.ndarray]) -> dict[str, Any]:
    """Grey for intensities, which may ring a little below zero; diverging for signed data."""
    low, high = _limits(pictures)
    if low < -_RINGING * high:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "gray", "vmin": max(low, 0) if low < high else 0, "vmax": high}


def _draw_row(
    axes: np.ndarray,
    pictures: Sequence[np.ndarray],
    mesh: Any,
    scale: dict[str, Any],
    label: str = "",
) -> None:
    artists = [_draw(ax, picture, mesh, scale) for ax, picture in zip(axes, pictures, strict=True)]
    if _is_signal(pictures[0], mesh):
        low, high = _limits(pictures)
        margin = 0.05 * (high - low or abs(high))
        for ax in axes:
            ax.set_ylim(low - margin, high + margin)
            ax.tick_params(labelleft=ax is axes[0])
        axes[0].set_ylabel(label)
    else:
        bar = axes[-1].inset_axes((1.05, 0.05, 0.045, 0.9))
        axes[-1].figure.colorbar(artists[-1], cax=bar, label=label).outline.set_linewidth(0.5)
        bar.tick_params(labelsize="small")


def _draw(ax: Any, picture: np.ndarray, mesh: Any, scale: dict[str, Any]) -> Any:
    if _is_signal(picture, mesh):
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
        return ax.plot(picture, linewidth=1.3)[0]
    ax.set(xticks=[], yticks=[], aspect="equal")
    ax.spines[:].set(color="0.8", visible=mesh is None)
    if mesh is None:
        return ax.imshow(picture, interpolation="nearest", **scale)
    nodes, triangles = mesh
    ax.margins(0.01)
    if len(picture) == len(nodes):
        return ax.tripcolor(*nodes.T, triangles, picture, shading="gouraud", **scale)
    return ax.tripcolor(*nodes.T, triangles, facecolors=picture, **scale)
