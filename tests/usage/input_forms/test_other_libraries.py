"""Files, and operators of other libraries, where they meet ours."""

import io
import os

import _common
import jax
import nibabel
import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.io
import scipy.sparse.linalg
from numpy.testing import assert_array_equal

import jorim

M = np.arange(12.0).reshape(4, 3)
LEFT = np.arange(8.0).reshape(2, 4)


@pytest.mark.parametrize(
    "left",
    [
        pd.DataFrame(LEFT),
        pd.Series(LEFT[0]),
        scipy.sparse.linalg.aslinearoperator(LEFT),
        pylops.MatrixMult(LEFT),
        pylops.FirstDerivative((2, 2)),
        pylops.FirstDerivative((4, 3)),
    ],
)
def test_what_cannot_stand_on_the_left_is_told_what_to_write(left):
    with pytest.raises((TypeError, AttributeError), match=r"as_operator\(left\) @ op"):
        left @ jorim.as_operator(M)


def test_what_can_stand_on_the_left():
    op = jorim.as_operator(M)
    for left in (scipy.sparse.csr_array(LEFT), scipy.sparse.coo_matrix(LEFT)):
        assert_array_equal((left @ op).to_dense(), LEFT @ M)
    for left in (LEFT.tolist(), np.ma.array(LEFT), np.asarray(pd.DataFrame(LEFT))):
        assert_array_equal(left @ op, LEFT @ M)
    assert_array_equal((jorim.as_operator(pylops.MatrixMult(LEFT)) @ op).to_dense(), LEFT @ M)


def test_an_operator_on_the_host_is_saved_to_an_open_file(tmp_path):
    op = jax.device_get(2 * jorim.as_operator(M) + scipy.sparse.csr_array(M))
    with open(tmp_path / "R", "wb") as file:
        jorim.save(file, op)
        assert not file.closed
    with open(tmp_path / "R", "rb") as file:
        assert_array_equal(jorim.load(file).to_dense(), 3 * M)
        assert not file.closed
    assert_array_equal(jorim.load(tmp_path / "R").to_dense(), op.to_dense())


def test_through_a_pipe():
    source, sink = os.pipe()
    with open(source, "rb") as reader:
        with open(sink, "wb") as writer:
            jorim.save(writer, M)
        assert_array_equal(jorim.load(reader).to_dense(), M)


def test_a_file_that_is_opened_wrongly_or_damaged(tmp_path):
    (path := tmp_path / "R.npz").write_bytes(b"PK")
    with pytest.raises(TypeError, match="mode 'wb'"):
        jorim.save(io.StringIO(), M)
    with open(path) as file, pytest.raises(TypeError, match="mode 'rb'"):
        jorim.load(file)
    with open(path, "rb") as file:
        with pytest.raises(TypeError, match="mode 'wb'"):
            jorim.save(file, M)
        with pytest.raises(ValueError, match=r"cannot load .*R\.npz: it is truncated"):
            jorim.load(file)


WRITERS = {
    "scan.nii.gz": lambda path, x: nibabel.save(nibabel.Nifti1Image(x, np.eye(4)), path),
    "scan.nii": lambda path, x: nibabel.save(nibabel.Nifti1Image(x, np.eye(4)), path),
    "scan.mat": lambda path, x: scipy.io.savemat(path, {"x": x}, do_compression=True),
    "scan.npy": np.save,
    "tank.npz": np.savez_compressed,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_scan_is_named(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path, np.random.default_rng(0).integers(9, size=(16, 16, 16)).astype(float))
    whole = path.read_bytes()
    half = len(whole) // 2
    damaged = [b"", whole[:half]]
    if not name.endswith((".nii", ".npy")):  # which have no checksum
        damaged.append(whole[:half] + bytes(40) + whole[half + 40 :])
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"{name} is not a .* file, or is damaged"):
            (_common.load_tank if name == "tank.npz" else _common.load_stack)(path)
