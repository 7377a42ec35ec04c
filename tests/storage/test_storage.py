"""Saving and loading operators."""

import dataclasses
import gzip
import io
import json
import os
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import refits
import scipy.sparse.linalg
from estimates import CASES, state
from operator_kinds import KINDS, assert_close, entries

import jorim
from jorim._storage import load, records, save
from jorim.operators import Convolution, Dense, Diagonal, Identity, LowRank, Sparse, from_function
from jorim.operators._algebra import Builtin, Composite
from jorim.operators._complement import Complement
from jorim.operators._cosine import Cosine
from jorim.operators._filter import Filter
from jorim.operators._joseph import RayTracer

STORED = Path(__file__).parents[1] / "usage" / "stored" / "version_1"
M = entries(4, 6)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "inverse.npz"


def assert_identical(found, expected, tolerance=0):
    """The same kinds, shapes and settings, and arrays of the same type and value."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for left, right in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert jax.typeof(left) == jax.typeof(right)
        assert_close(np.asarray(left) * 1.0, np.asarray(right) * 1.0, tolerance)


def rewrite(path, change):
    """Apply `change(manifest, arrays)` to a file, as someone with NumPy might."""
    with np.load(path) as file:
        arrays = dict(file)
    manifest = json.loads(arrays.pop("manifest").item())
    change(manifest, arrays)
    np.savez_compressed(path, manifest=json.dumps(manifest), **arrays)


def assert_refused(path, cause, **options):
    with pytest.raises(ValueError, match=cause) as caught:
        load(path, **options)
    assert str(path) in str(caught.value)


@pytest.mark.parametrize("dtype", [np.float32, complex])
@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind, dtype, path):
    op, _ = KINDS[kind](dtype)
    save(path, op)
    assert_identical(load(path), op)


@pytest.mark.parametrize(
    "op",
    [
        lambda: np.float32(0.1) * Identity(3),
        lambda: LowRank(np.zeros((4, 0)), np.zeros((6, 0))),
        lambda: Sparse(scipy.sparse.csr_array((4, 6))),
    ],
    ids=["typed scalar", "rank 0", "no entries"],
)
def test_round_trip_of_corner_cases(op, path):
    save(path, op())
    assert_identical(load(path), op())


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_version_1_still_open(kind):
    """The files are never written again. test_kinds.py holds these operators to their matrices."""
    for dtype in (np.float64, np.complex128):
        op, _ = KINDS[kind](dtype)
        assert_identical(load(STORED / f"{kind}_{dtype.__name__}.npz"), op, 1e-14)


def affine(dtype):
    linear, _ = KINDS["sum"](dtype)
    offset = np.arange(4) * (1 - 2j if dtype == np.complex128 else 1.0)
    return jorim.Affine(linear.reshape((2, 3), (2, 2)), offset)


def version_of(path):
    with np.load(path) as file:
        return json.loads(file["manifest"].item())["version"]


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_an_affine_inverse_is_version_2_and_its_files_still_open(dtype, path):
    save(path, affine(dtype))
    assert version_of(path) == 2
    assert_identical(load(path), affine(dtype))
    stored = STORED.with_name("version_2") / f"affine_{dtype.__name__}.npz"
    assert_identical(load(stored), affine(dtype), 1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_all_else_is_written_as_the_first_release_wrote_it(kind, path):
    save(path, KINDS[kind](np.float64)[0])
    with np.load(path) as new, np.load(STORED / f"{kind}_float64.npz") as old:
        assert set(new) == set(old)
        assert json.loads(new["manifest"].item()) == json.loads(old["manifest"].item())


@pytest.mark.parametrize("case", ["target", "many complex pairs"])
def test_targets_and_pairs_need_only_version_1(case, path):
    inverse = jorim.baselines.bayes(state(CASES[case]))
    save(path, inverse)
    assert version_of(path) == 1
    assert_identical(load(path), inverse)


def test_every_built_in_kind_can_be_stored_and_has_a_stored_file():
    classes = {*Builtin.__subclasses__(), *Composite.__subclasses__(), *Sparse.__subclasses__()} - {
        Composite
    }
    classes -= {Cosine, Complement}  # they never leave the solver
    classes -= {RayTracer}  # a matrix-free XRay is refused
    names = {cls.__name__ for cls in classes if cls.__module__.startswith("jorim.operators")}
    stored = {type(load(file)).__name__ for file in STORED.iterdir()}
    stored.add(type(load(STORED.with_name("version_4") / "back_projector.npz")).__name__)
    product = load(STORED.with_name("version_4") / "tiles_after_varying_blur.npz")
    stored |= {type(product.left).__name__, type(product.right).__name__}
    assert names == {kind.cls.__name__ for kind in records.KINDS.values()} == stored


def test_a_deblurring_inverse_stays_a_filter_and_two_factors(path):
    A, observed = Convolution(np.ones((3, 3)) / 9, (4, 6)), np.arange(24) != 5
    problem = jorim.Problem(A, 0.1, P=jorim.baselines.tikhonov(A, 0.1), observed=observed)
    X, Y = entries(24, 2), entries(2, 24).T
    solution = dataclasses.replace(jorim.Solution.empty(problem, 2), X=X, Y=Y)
    inverse = jorim.inverse(problem, solution)
    save(path, inverse)
    assert_identical(load(path), inverse)
    with np.load(path, allow_pickle=False) as file:
        assert set(file) == {"manifest", "gains", "X", "Y", "keep"}
        assert_close(file["X"] @ file["Y"].T, X @ Y.T)


def test_equal_arrays_are_stored_and_loaded_once(path):
    save(path, Dense(M).H @ Dense(M) + Dense(M.T @ M))
    with np.load(path) as file:
        assert set(file) == {"manifest", "matrix", "matrix_2"}
    gram = load(path).left
    assert gram.left.operator.matrix is gram.right.matrix


def test_a_chain_of_sums_deeper_than_the_stack(path):
    op = term = Identity(2)
    for _ in range(1500):
        op = op + term
    save(path, op)
    assert [type(term) for term in load(path)._terms()] == [Identity] * 1501


def test_the_path_is_taken_as_given(tmp_path):
    save(str(tmp_path / "plain"), M)
    assert os.listdir(tmp_path) == ["plain"]
    assert_close(load(str(tmp_path / "plain")).matrix, M)
    with pytest.raises(FileNotFoundError, match="no folder"):
        save(tmp_path / "missing" / "inverse.npz", M)
    with pytest.raises(ValueError, match="must name a file"):
        save(tmp_path, M)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "missing")


@pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")
def test_overwriting_keeps_links_and_permissions(path):
    save(path, M)
    path.chmod(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    save(link, 2 * M)
    assert path.stat().st_mode & 0o777 == 0o600
    assert_close(load(path).matrix, 2 * M)


def test_a_failed_write_leaves_the_old_file_whole(path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    save(path, M)
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save(path, 2 * M)
    assert os.listdir(path.parent) == [path.name]
    assert_close(load(path).matrix, M)


class Doubled(Dense):
    def forward(self, X):
        return 2 * super().forward(X)


@pytest.mark.parametrize(
    "build",
    [lambda M: from_function(jnp.asarray(M).dot, 6), scipy.sparse.linalg.aslinearoperator, Doubled],
)
def test_python_code_cannot_be_stored(build, path):
    with pytest.raises(TypeError, match=r"runs Python code.*to_dense\(\)"):
        save(path, Dense(M) + build(M))
    assert not os.listdir(path.parent)


def test_traced_stacked_and_non_finite_operators_are_refused(path):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda M: save(path, M))(M)
    with pytest.raises(ValueError, match="single operator"):
        save(path, jax.vmap(Diagonal)(M))
    with pytest.raises(ValueError, match="matrix must be finite"):
        save(path, jax.jit(Dense)(M * np.nan))
    assert not path.exists()


def test_double_precision_warns_when_64_bit_mode_is_off(path):
    single = path.with_name("single.npz")
    save(path, M)
    save(single, 0.1 * Dense(M.astype(np.float32)))
    with jax.enable_x64(False):
        assert load(single).dtype == np.float32
        with pytest.warns(UserWarning, match=r"inverse\.npz.*jax_enable_x64"):
            assert_close(load(path).matrix, M, 1e-7)


def test_every_truncation_is_refused(path):
    save(path, M)
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        assert_refused(path, "truncated")


def test_every_altered_byte_gives_an_error_or_the_right_operator(path):
    op = Dense(M)
    save(path, op)
    whole, refused = path.read_bytes(), 0
    for position, byte in enumerate(whole):
        path.write_bytes(
            whole[:position] + bytes([byte ^ 1 << position % 8]) + whole[position + 1 :]
        )
        try:
            found = load(path)
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
        else:
            assert_identical(found, op)
    assert refused > len(whole) / 2


def test_the_checksum_of_a_long_array_is_verified(path):
    save(path, entries(300, 300))
    altered = bytearray(path.read_bytes())
    altered[len(altered) // 2] ^= 1
    path.write_bytes(altered)
    assert_refused(path, "CRC")


def test_foreign_files(path):
    path.write_bytes(pickle.dumps(M))
    assert_refused(path, "not an .npz file")
    np.savez(path, X=M)
    assert_refused(path, "no manifest")
    np.savez(path, manifest=M)
    assert_refused(path, "not JSON")
    np.savez(path, manifest='{"version": 1}')
    assert_refused(path, "not one that jorim.save writes")
    np.savez(path, manifest=np.array({"format": "jorim"}))
    assert_refused(path, "pickled objects")
    np.savez_compressed(path, manifest=np.zeros(2**24, np.uint8))
    assert_refused(path, "manifest is longer")


def edit(index, **fields):
    return lambda manifest, _: manifest["operators"][index].update(fields)


def replace(**changes):
    return lambda _, arrays: arrays.update(changes)


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("dense", lambda manifest, _: manifest.update(version=5), "version 5.*upgrade"),
        ("dense", lambda manifest, _: manifest.update(version=2), "names no offset"),
        ("dense", lambda manifest, _: manifest.update(operators=[]), "no operators"),
        ("dense", lambda manifest, _: manifest.update(operators=[3]), "no field 'kind'"),
        ("dense", lambda _, arrays: arrays.clear(), "no array 'matrix'"),
        ("dense", edit(0, kind="Function"), "no kind 'Function'"),
        ("dense", replace(matrix=M.T), "shapes are"),
        ("dense", replace(matrix=M * np.nan), "matrix must be finite"),
        ("dense", replace(matrix=M.astype(str)), "array of numbers"),
        ("sum", edit(2, left=2), "no unused earlier part 2"),
        ("sum", edit(2, left=1), "no unused earlier part 1"),
        ("sum", lambda manifest, _: manifest["operators"].pop(), "part 0 belongs to no other"),
        ("sparse", replace(rows=np.full(14, 4)), "exceeds matrix dimension"),
        ("sparse", replace(rows=np.full(14, 0.5)), "must be integers"),
        ("sparse", edit(0, in_shape=[10**12]), "max_bytes"),
        ("mask", replace(keep=np.ones((2, 3))), "keep must be boolean"),
        ("filter", edit(0, transform="fourier"), "do not fit the transform"),
        ("filter", replace(gains=np.ones((2, 3), int)), "gains must be floating"),
        ("convolution", edit(0, boundary="mirror"), "boundary must be one of"),
        ("inverse", edit(-1, max_iterations=-1), "max_iterations must be"),
        ("scaled", edit(1, dtype="int8"), "dtype must name"),
    ],
)
def test_edited_files(kind, change, cause, path):
    save(path, KINDS[kind](float)[0])
    rewrite(path, change)
    assert_refused(path, cause)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda _, arrays: arrays.pop("offset"), "no array 'offset'"),
        (replace(offset=np.ones(4)), r"offset has shape \(4,\), not \(2, 2\)"),
        (replace(offset=np.full((2, 2), np.nan)), "offset must be finite"),
    ],
)
def test_edited_offsets(change, cause, path):
    save(path, affine(np.float64))
    rewrite(path, change)
    assert_refused(path, cause)


def test_a_file_repacked_by_numpy_loads(path):
    save(path, M)
    rewrite(path, replace(matrix=np.asfortranarray(2 * M).astype(">f8")))
    assert_close(load(path).matrix, 2 * M)


def test_the_size_limit_counts_what_a_file_expands_to(path):
    save(path, np.zeros((1000, 1000)))
    rewrite(path, replace())
    assert path.stat().st_size < 10**5
    assert load(path, max_bytes=9e6).shape == (1000, 1000)
    assert_refused(path, "8,000,128 bytes.*raise max_bytes", max_bytes=1e6)


@pytest.mark.parametrize(
    ("kind", "field", "array"),
    [
        ("Dense", "matrix", np.eye(100, dtype=np.uint8)),
        ("Dense", "matrix", np.eye(100, dtype=np.float16)),
        ("Diagonal", "values", np.ones((10_000, 1))),
        ("Mask", "keep", np.ones(10_000, bool)),
    ],
    ids=["bytes", "half precision", "a column", "mask"],
)
def test_the_size_limit_counts_conversions_and_copies(kind, field, array, path):
    shapes = {"in_shape": [len(array)], "out_shape": [len(array)]}
    parts = [term := {"kind": kind, field: "array", **shapes}]
    for _ in range(9):
        parts += [term, {"kind": "Sum", "left": len(parts) - 1, "right": len(parts), **shapes}]
    manifest = json.dumps({"format": "jorim", "version": 1, "operators": parts})
    np.savez(path, manifest=manifest, array=array)
    held = sum({id(leaf): leaf.nbytes for leaf in jax.tree.leaves(load(path))}.values())
    assert_refused(path, "raise max_bytes", max_bytes=held - 1)
    assert load(path, max_bytes=held + 2 * array.nbytes).shape == (len(array),) * 2


@pytest.mark.parametrize(("opener", "mode"), [(open, "ab"), (gzip.open, "wb"), (gzip.open, "ab")])
def test_open_files_that_cannot_seek_back(opener, mode, path):
    with opener(path, mode) as file:
        save(file, M)
    with opener(path, "rb") as file:
        assert_close(load(file).matrix, M)


def test_an_open_file_that_takes_a_few_bytes_at_a_time():
    class Slow(io.BytesIO):
        def write(self, data):
            return super().write(data[:100])

    save(file := Slow(), M)
    assert_close(load(file).matrix, M)


def test_an_open_file_must_not_keep_the_end_of_a_longer_archive():
    save(file := io.BytesIO(), entries(30, 30))
    file.seek(0)
    with pytest.raises(ValueError, match="truncate"):
        save(file, M)
    assert load(file).shape == (30, 30)


def test_a_header_that_claims_too_much_allocates_nothing(path):
    save(path, M)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**9)}
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("X.npy", header.getvalue())
    assert_refused(path, "X.npy is damaged")


def test_a_full_file_that_does_not_block_is_an_error():
    class Full(io.RawIOBase):
        def writable(self):
            return True

        def write(self, data):
            return None

    with pytest.raises(BlockingIOError, match="does not block"):
        save(Full(), M)


def test_a_file_that_has_no_bytes_yet_and_does_not_block_is_an_error():
    class Waiting(io.RawIOBase):
        def readable(self):
            return True

        def read(self, size):
            return None

    with pytest.raises(ValueError, match="does not block"):
        load(Waiting())


@pytest.mark.slow
@pytest.mark.parametrize("to_stream", [False, True])
def test_saving_makes_no_copy_of_a_large_array(to_stream, path):
    op = Dense(np.ones((2**12, 2**11)))
    with open(path, "wb") as file:
        tracemalloc.start()
        save(file if to_stream else path.with_name("other.npz"), op)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 0.6 * op.matrix.nbytes  # NumPy writes 16 MiB at a time


def statistics(name):
    """What version 3 holds. The stored files were written from these."""
    if name == "moments":
        data = entries(5, 6, dtype=complex)
        return 0.5 * jorim.Moments(
            np.where(np.arange(6)[None] == 2, np.nan, data), data.real.reshape(5, 2, 3)
        )
    case = refits.CASES["model" if name == "dense_monitor" else "low_rank_pairs"]()
    groups = None if name == "dense_monitor" else refits.overlapping(len(case.S))
    return jorim.sensors.Monitor(case.problem, groups=groups, threshold=4, max_faults=3)


STATISTICS = ["moments", "dense_monitor", "low_rank_monitor"]


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.sample("moments", "dense_monitor")
def test_monitors_and_moments_are_version_3_and_their_files_still_open(name, path):
    save(path, value := statistics(name))
    assert version_of(path) == 3
    assert_identical(load(path), value, 1e-14)
    stored = load(STORED.with_name("version_3") / f"{name}.npz")
    if name == "moments":
        assert_identical(stored, value, 1e-12)
    else:  # the signs of a basis may differ between processors
        b = np.where(np.arange(value._groups.m) % 5, 1.0, np.nan)
        for found, expected in zip(stored.check(b), value.check(b), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("moments", lambda manifest, _: manifest.update(kind="Prior"), "no kind 'Prior'"),
        ("moments", lambda manifest, _: manifest.update(image_shape=[7]), "mean is .* expected"),
        ("moments", lambda _, arrays: arrays.update(count=-1.0), "count must not be negative"),
        ("dense_monitor", lambda _, arrays: arrays.pop("W"), "no array 'W'"),
        ("dense_monitor", lambda _, arrays: arrays.update(B=np.eye(3)), "B of order 24"),
        ("dense_monitor", lambda _, arrays: arrays["W"].fill(np.nan), "W must be finite"),
        ("dense_monitor", lambda _, arrays: arrays.update(members=[[0, 25]]), "members must"),
        ("dense_monitor", lambda manifest, _: manifest.update(max_faults="all"), "max_faults"),
    ],
)
def test_edited_files_of_version_3(name, change, cause, path):
    path.write_bytes((STORED.with_name("version_3") / f"{name}.npz").read_bytes())
    rewrite(path, change)
    assert_refused(path, cause)


def in_mid_stream():
    """Moments in single precision whose sums have remainders. The stored file holds these."""
    data = np.complex64(entries(5, 6, dtype=complex))
    batch = jorim.Moments(data, data.real.reshape(5, 2, 3))
    return 2.0**26 * batch + batch


def test_moments_are_version_4_only_if_their_sums_have_remainders(path):
    save(path, moments := in_mid_stream())
    assert version_of(path) == 4
    assert_identical(load(path), moments)
    with np.load(path) as file:
        assert float(file["count"]) + float(file["count_remainder"]) == 5 * 2**26 + 5
    stored = load(STORED.with_name("version_4") / "moments.npz")
    assert stored._sum_remainders[0] == 5
    assert_close(np.asarray(stored._scatter), np.asarray(moments._scatter), 1e-5)
    rewrite(path, lambda _, arrays: arrays.pop("scatter_remainder"))
    assert_refused(path, "no array 'scatter_remainder'")
    batch = jorim.Moments(np.float32(M), np.float32(M))
    for value in (batch, 0.3 * statistics("moments") + statistics("moments")):
        save(path, value)
        assert version_of(path) == 3
        assert_identical(load(path), value)


def test_no_damage_to_the_table_of_contents_loses_an_optional_array():
    monitor = load(STORED.with_name("version_3") / "low_rank_monitor.npz")
    save(file := io.BytesIO(), monitor)
    raw, refused = file.getvalue(), 0
    for place in range(raw.index(b"B.npy", zipfile.ZipFile(file).start_dir), len(raw)):
        damaged = bytearray(raw)
        damaged[place] ^= 1
        try:
            assert repr(load(io.BytesIO(damaged))) == repr(monitor)
        except ValueError:
            refused += 1
    assert refused > 100


@pytest.mark.sample("shape0", slow=["*"])
@pytest.mark.parametrize("shape", [(4, 6), (5,), (2, 4, 3)])
def test_a_trained_filter_is_one_map_to_all_that_read_its_gains(shape, path):
    rng = np.random.default_rng(0)
    op, x = (
        Filter(jnp.asarray(rng.normal(size=(*shape, 2))), "real_fourier"),
        rng.normal(size=shape),
    )
    save(path, op)
    with np.load(path) as file:
        gains = file["gains"] @ [1, 1j]
    assert_close(np.fft.ifftn(gains * np.fft.fftn(x)).real, op(x))
    assert_close(load(path)(x), op(x))
    D = np.asarray(op.to_dense())
    assert_close(op._diagonal(), np.diag(D))
    expected = np.linalg.solve(D.T @ D + 0.09 * np.eye(len(D)), D.T)
    assert_close(jorim.baselines.tikhonov(op, 0.3).to_dense(), expected)


@pytest.mark.slow
def test_a_monitor_with_names_or_unchecked_sensors_is_version_4(path):
    pandas = pytest.importorskip("pandas")
    frames = pandas.DataFrame(refits.recording(400), columns=[f"s{j}" for j in range(40)])
    frames["s3"] = 7.0
    with pytest.warns(UserWarning, match="s3"):
        save(path, monitor := jorim.sensors.Monitor.from_recordings(frames, 0.05))
    assert version_of(path) == 4
    assert_identical(load(path), monitor, 1e-14)
    stored, b = load(STORED.with_name("version_4") / "named_monitor.npz"), frames.iloc[0] + 0
    b["s3"], b["s9"] = 8.0, 50.0
    np.testing.assert_allclose(stored.check(b).data, monitor.check(b).data, atol=0.02)
    with pytest.raises(ValueError, match="their order differs"):
        stored.check(b[::-1])
    rewrite(path, lambda manifest, _: manifest.update(names=["s0"]))
    assert_refused(path, "list of 40 strings")


def test_the_size_limit_counts_the_blocks_of_a_monitor(path):
    path.write_bytes((STORED.with_name("version_3") / "dense_monitor.npz").read_bytes())
    rewrite(path, lambda _, arrays: arrays.update(members=np.tile(np.arange(24), (1000, 1))))
    assert_refused(path, "needs about", max_bytes=2**20)


def test_a_problem_cannot_be_saved(path):
    with pytest.raises(TypeError, match="a Problem cannot be saved"):
        save(path, jorim.Problem(M, 1.0))
