"""What the plots draw, read back from their axes."""

import subprocess
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from operator_kinds import assert_close, entries

from jorim import plot

IMAGE = 1 + entries(4, 6)
MESH = ([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]])
SOLUTION = SimpleNamespace(
    X=entries(24, 3), rank=2, gains=np.array([90.0, 8, 0]), history=np.array([100.0, 10, 2, 2])
)


@pytest.fixture(autouse=True)
def _without_windows():
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


def test_risk_stops_at_the_rank_in_use():
    ax = plot.risk(SOLUTION)
    assert_close(ax.lines[0].get_xydata(), [[0, 100], [1, 10], [2, 2]])
    assert ax.get_yscale() == "log"
    assert ax.get_legend() is None


def test_risk_labels_its_curves_on_the_given_axes():
    _, ax = pyplot.subplots()
    assert plot.risk({"update": SOLUTION, "other": [100, 50, 0]}, ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().texts] == ["update", "other"]
    assert ax.get_yscale() == "linear"


def test_images_share_the_scale_of_the_truth_and_errors_share_another():
    axes = plot.reconstructions({"good": 1.1 * IMAGE, "bad": -2 * IMAGE}, IMAGE)
    assert [ax.get_title() for ax in axes[0]] == ["truth", "good\nerror 0.100", "bad\nerror 3.00"]
    assert {ax.images[0].get_clim() for ax in axes[0]} == {(IMAGE.min(), IMAGE.max())}
    for ax, size in zip(axes[1, 1:], (0.1, 3), strict=True):
        assert_close(ax.images[0].get_array(), size * IMAGE)
        assert_close(ax.images[0].get_clim(), [0, 3 * IMAGE.max()])
        assert ax.images[0].get_cmap().name == "gray_r"
    axes[0, 0].figure.canvas.draw()


def test_uint8_errors_do_not_wrap_around():
    axes = plot.reconstructions({"dark": np.uint8([1, 1])}, np.uint8([2, 2]))
    assert axes[0, 1].get_title() == "dark\nerror 0.500"
    assert_close(axes[1, 1].lines[0].get_ydata(), [1, 1])


def test_complex_images_show_their_modulus_but_count_their_phase():
    _, given = pyplot.subplots(1, 2)
    axes = plot.reconstructions({"turned": 1j * IMAGE}, IMAGE, errors=False, axes=given)
    assert axes.tolist() == [list(given)]
    assert_close(given[1].images[0].get_array(), IMAGE)
    assert given[1].get_title() == "turned\nerror 1.41"


def test_signed_values_on_nodes_and_cells_are_centred_on_zero():
    images = {"nodes": [-3, 0, 1, np.nan], "cells": [2, 1]}
    for ax, values in zip(plot.reconstructions(images, mesh=MESH)[0], images.values(), strict=True):
        np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), values)
        assert ax.collections[0].get_clim() == (-3, 3)


@pytest.mark.parametrize("axis", [0, 2])
def test_a_flat_mesh_may_have_a_third_coordinate(axis):
    nodes, triangles = np.array(MESH[0], float), np.array(MESH[1])
    mesh = np.insert(1e-9 * nodes, axis, 5.0, axis=1), triangles
    cells = plot.reconstructions({"cells": [2, 1]}, mesh=mesh)[0, 0].collections[0].get_paths()
    assert_close([cell.vertices[:3] / 1e-9 for cell in cells], nodes[triangles])
    with pytest.raises(ValueError, match="mesh must be flat"):
        plot.reconstructions({"cells": [2, 1]}, mesh=(np.c_[nodes, range(4)], triangles))


def test_modes_are_the_columns_in_use():
    axes = plot.modes(SOLUTION, (4, 6))
    assert [ax.get_title() for ax in axes] == ["mode 1\ngain 90", "mode 2\ngain 8"]
    column = SOLUTION.X[:, 1]
    assert_close(axes[1].images[0].get_array().ravel(), column / max(column, key=abs))
    assert len(plot.modes(SOLUTION, count=1)[0].lines) == 1


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plot.risk(np.ones((2, 3))), ValueError, r"one f for every rank.*\(2, 3\)"),
        (lambda: plot.reconstructions([IMAGE]), TypeError, "images must be a dict"),
        (lambda: plot.reconstructions({"a": IMAGE.T}, IMAGE), ValueError, r"\(4, 6\), got \(6, 4"),
        (lambda: plot.reconstructions({"a": np.ones((2, 2, 2))}), ValueError, "pass a slice"),
        (lambda: plot.reconstructions({"a": IMAGE}, mesh=MESH), ValueError, "4 nodes or 2 cells"),
        (lambda: plot.reconstructions({"a": IMAGE}, mesh=MESH[::-1]), ValueError, "mesh must be"),
        (lambda: plot.reconstructions({"a": IMAGE}, axes=[]), ValueError, "axes must have shape"),
        (lambda: plot.modes(SOLUTION, (5, 5)), ValueError, "24 elements"),
        (lambda: plot.modes(SOLUTION.X), TypeError, "solution must be a jorim.Solution"),
        (lambda: plot.risk([SOLUTION]), TypeError, "dict from labels.*got list"),
    ],
)
def test_mistakes(draw, error, message):
    with pytest.raises(error, match=message):
        draw()


@pytest.mark.slow
def test_without_matplotlib_jorim_imports_and_the_error_names_the_extra():
    program = "import sys; sys.modules['matplotlib'] = None; import jorim; jorim.plot.risk([2, 1])"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "ImportError: jorim.plot needs matplotlib" in result.stderr
    assert "jorim[plot]" in result.stderr


def test_titles_stay_inside_the_figure():
    square = SimpleNamespace(X=entries(16, 4), rank=4, gains=np.ones(4))
    ax = plot.modes(square, (4, 4))[0]
    ax.figure.canvas.draw()
    assert ax.title.get_window_extent().y1 <= ax.figure.bbox.y1
