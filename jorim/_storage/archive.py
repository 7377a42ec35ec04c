"""The `.npz` container: a versioned manifest and named arrays, written atomically."""

import contextlib
import errno
import io
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from jorim._core.memory import require_memory

LINEAR, AFFINE, STATISTICS, LATEST = VERSIONS = 1, 2, 3, 4
"""The format versions. A file has the oldest that can hold it, so that older releases read it."""

_MAX_MANIFEST_BYTES = 2**24  # some 100,000 operators; parsed JSON takes many times its length

_END_SIGNATURE, _END_BYTES = b"PK\x05\x06", 22  # of the last record of a ZIP file

_CHUNK_BYTES = 2**20  # of a write to a stream: large beside its overhead, and small beside memory


class Contents(NamedTuple):
    """What a file holds."""

    version: int
    fields: dict[str, Any]  # the rest of the manifest
    arrays: dict[str, Any]


def write_archive(file: Any, contents: Contents) -> None:
    """Write to a new, empty file, or to a `_Stream`."""
    manifest = {"format": "jorim", "version": contents.version, **contents.fields}
    np.savez(file, manifest=np.array(json.dumps(manifest).encode()), **contents.arrays)


def write_to_stream(file: BinaryIO, contents: Contents) -> None:
    """Write to any open file, from its present position."""
    if ahead := _bytes_ahead(file):  # a ZIP file is read from its end
        write_archive(rehearsal := _Stream(None), contents)
        if ahead > rehearsal.length:
            raise ValueError(
                "path is an open file whose old contents would outlast the new ones, so that it "
                "could not be loaded: call its truncate() first"
            )
    write_archive(_Stream(file), contents)
    if hasattr(file, "flush"):
        file.flush()


class _Stream(io.RawIOBase):
    """Passes bytes on to a file by `write` alone, or only counts them if there is none.

    So `zipfile` does not seek back to fill in its headers. A file in append mode would ignore that,
    and a compressed one refuse it, though both say that they are seekable.
    """

    def __init__(self, file: BinaryIO | None) -> None:
        self._file, self.length = file, 0

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        self.length += (size := len(rest))
        file, self._file = self._file, None  # after a failure, `zipfile` must add nothing more
        while file is not None and rest:
            chunk = bytes(rest[:_CHUNK_BYTES])
            written = file.write(chunk)  # an unbuffered file may take only a part
            if written is None and not isinstance(file, io.RawIOBase):  # it just keeps no count
                written = len(chunk)
            if not written:
                raise BlockingIOError(
                    errno.EAGAIN,
                    "path is an open file that does not block, and it is full, so what was written "
                    "is incomplete. Make it block, or save to an io.BytesIO and send that.",
                )
            rest = rest[written:]
        self._file = file
        return size


def _bytes_ahead(file: BinaryIO) -> int:
    """From the present position to the end of the file; 0 if it cannot tell."""
    try:
        position, end = file.tell(), file.seek(0, os.SEEK_END)
        file.seek(position)
        return end - position
    except (AttributeError, OSError, TypeError, ValueError):
        return 0


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it has been written in full."""
    target = Path(path).resolve()  # a link keeps pointing to the file
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name a file, got {path}")
    draft = target.with_name(f".jorim-{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read_archive(file: BinaryIO, max_bytes: float) -> Contents:
    """The contents of a seekable file, unless its arrays would expand beyond `max_bytes`."""
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile as error:
        raise ValueError(f"it is truncated, or not an .npz file ({error})") from error
    with archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        _require_count(file, len(archive.infolist()))
        manifest = _read_manifest(archive, members.pop("manifest", None))
        size = sum(info.file_size for info in members.values())
        require_memory(size, max_bytes, "it", "Store an inverse of lower rank")
        arrays = {name: _read_array(archive, info) for name, info in members.items()}
    return Contents(manifest["version"], manifest, arrays)


def _require_count(file: BinaryIO, found: int) -> None:
    """Compare the members that `zipfile` found with their number in the archive's end record.

    No checksum covers the table of contents, where one wrong length hides all the later members.
    """
    file.seek(max(file.seek(0, os.SEEK_END) - _END_BYTES - 2**16, 0))  # a comment may follow it
    tail = file.read()
    start = tail.rfind(_END_SIGNATURE, 0, len(tail) - _END_BYTES + len(_END_SIGNATURE))
    stated = int.from_bytes(tail[start + 10 : start + 12], "little")
    if stated not in (found, 2**16 - 1):  # the largest value means that ZIP64 has the number
        raise ValueError(f"its table of contents is damaged: it lists {found} of {stated} arrays")


def _read_manifest(archive: zipfile.ZipFile, info: zipfile.ZipInfo | None) -> Any:
    if info is None:
        raise ValueError("it has no manifest, so jorim.save did not write it")
    if info.file_size > _MAX_MANIFEST_BYTES:
        raise ValueError(f"its manifest is longer than {_MAX_MANIFEST_BYTES:,} bytes")
    text = _read_array(archive, info)
    try:
        manifest = json.loads(text.item())
    except (TypeError, ValueError) as error:
        raise ValueError(f"its manifest is not JSON text ({error})") from error
    if not isinstance(manifest, dict) or manifest.get("format") != "jorim":
        raise ValueError("its manifest is not one that jorim.save writes")
    if manifest.get("version") not in VERSIONS:
        raise ValueError(
            f"it has format version {manifest.get('version')!r}, and this release reads "
            f"versions {VERSIONS[0]} to {VERSIONS[-1]}. If the file is newer, upgrade jorim."
        )
    if manifest["version"] == AFFINE and not isinstance(manifest.get("offset"), str):
        raise ValueError(f"it has format version {AFFINE}, but its manifest names no offset")
    return manifest


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    """One member as an array. Reading to its end makes `zipfile` verify its checksum."""
    # The other methods expand a whole chunk at once, however large it turns out to be.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{info.filename} is compressed by a method that NumPy does not use")
    with archive.open(info) as member:
        if npy.read_magic(member) != (1, 0):
            raise ValueError(f"{info.filename} is not in version 1.0 of the NPY format")
        shape, _, dtype = npy.read_array_header_1_0(member)
        if dtype.hasobject:
            raise ValueError(f"{info.filename} holds pickled objects, which are never read")
        # NumPy allocates what the header claims, before it reads anything.
        if member.tell() + math.prod(shape) * dtype.itemsize != info.file_size:
            raise ValueError(f"{info.filename} is damaged: its length does not fit shape {shape}")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
