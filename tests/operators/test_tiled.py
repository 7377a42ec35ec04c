"""The sparse matrices in tiles that `sparse_update` returns, against their dense form."""

import io
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from operator_kinds import assert_acts_as, assert_close

import jorim
from jorim.operators import VaryingConvolution, _tiled
from jorim.operators._tiled import Tiled

STORED = Path(__file__).parents[1] / "usage" / "stored" / "version_4"
ROWS, COLUMNS = np.array([[0, 3], [4, 6], [1, 2]]), np.array([[0, 1, 4], [2, 5, 5], [1, 2, 3]])
SHAPE = 6, 5  # so row 5 is empty, and the second tile has padding
WEIGHTS = np.cos(np.arange(18.0) ** 2).reshape(3, 2, 3) * np.exp(1j * np.arange(3))


def tiled():
    matrix = np.zeros((7, 6), complex)
    matrix[ROWS[:, :, None], COLUMNS[:, None]] = WEIGHTS
    return Tiled(jax.numpy.asarray(WEIGHTS), ROWS, COLUMNS, SHAPE), matrix[:6, :5]


def test_products_entries_and_gaps():
    op, matrix = tiled()
    assert_acts_as(op, matrix)
    np.testing.assert_array_equal(op.to_scipy().toarray(), matrix)
    assert np.isnan(op @ np.array([0, 0, 0, 0, np.nan])).tolist() == (matrix[:, 4] != 0).tolist()


@pytest.mark.slow
def test_a_wide_block_is_multiplied_in_batches_that_overlap(monkeypatch):
    monkeypatch.setattr(_tiled, "_CACHED", 45)
    (op, matrix), X = tiled(), np.arange(35.0).reshape(5, 7) + 0j
    assert_close(op.forward(X), matrix @ X, 1e-14)
    gradient = jax.grad(lambda X: op.forward(X).real.sum())(X)
    assert_close(gradient, matrix.T @ np.ones((6, 7)), 1e-14)


def test_version_4_holds_tiles_and_varying_blurs():
    op, matrix = tiled()
    blur = VaryingConvolution([[1, 2, 3], [0, 1, 0]], 5, positions=[0.5, 3], boundary="wrap")
    jorim.save(file := io.BytesIO(), op @ blur)
    assert json.loads(np.load(io.BytesIO(file.getvalue()))["manifest"].item())["version"] == 4
    for place in io.BytesIO(file.getvalue()), STORED / "tiles_after_varying_blur.npz":
        assert_close(jorim.load(place).to_dense(), matrix @ blur.to_dense(), 1e-14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": ROWS % 4}, "rows must not be in two tiles"),
        ({"columns": COLUMNS + 1}, "columns must be from 0 to 5"),
        ({"columns": COLUMNS[:, :2]}, "do not fit"),
        ({"rows": ROWS / 2}, "integers"),
    ],
)
def test_a_file_with_wrong_indices_is_refused(change, message):
    jorim.save(file := io.BytesIO(), tiled()[0])
    np.savez(damaged := io.BytesIO(), **dict(np.load(io.BytesIO(file.getvalue()))) | change)
    with pytest.raises(ValueError, match=message):
        jorim.load(io.BytesIO(damaged.getvalue()))
