"""The container of a saved file: a ZIP of one JSON header and NPY arrays, with nothing compressed."""

import io
import json
import math
import os
import secrets
import shutil
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._algebra.arrays import Array
from .._problem.savable import UnknownKindError

FORMAT, VERSION = "pqr_control", 3
_HEADER = "header.json"
_DTYPES = {"f": "<f8", "i": "<i8", "c": "<c16"}

# A ZIP starts with a member, and ends with a record of 22 bytes and a comment of at most 65,535.
_MEMBER_SIGNATURE = b"PK\x03\x04"
_END_SIGNATURE = b"PK\x05\x06"
_END_RECORD = struct.Struct("<4s6xH10x")  # The signature, and the number of members.
_LONGEST_COMMENT = 2**16 - 1


def write_archive(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write beside the target and then rename, so that a failure leaves any earlier file whole."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {target.parent} does not exist")
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            _write_members(file, {"format": FORMAT, "version": VERSION, **header}, arrays)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _write_members(file: BinaryIO, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for name, array in arrays.items():
            stored = np.asarray(array, _DTYPES[array.dtype.kind])
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, stored, version=(1, 0), allow_pickle=False)


class Archive:
    """An open file: its `header`, and the names of the arrays that are still `unread`.

    It reads nothing whose declared size the file itself does not back.
    """

    def __init__(self, file: BinaryIO) -> None:
        if not _MEMBER_SIGNATURE.startswith(file.read(4)):  # A shorter start is a truncated file.
            raise _ForeignFileError
        self._zip = zipfile.ZipFile(file)
        names = self._zip.namelist()
        if _HEADER not in names:
            raise _ForeignFileError
        _check_directory(self._zip.infolist(), file)
        self.unread = {name.removesuffix(".npy") for name in names if name != _HEADER}
        self.header = json.loads(self._zip.read(_HEADER))
        if not isinstance(self.header, dict) or self.header.get("format") != FORMAT:
            raise _ForeignFileError

    def array(self, name: str, kind: str, *shape: int | None, allow_infinite: bool = False) -> Array:
        """The array of this name, kind and shape; None admits any length."""
        return self._read(name, [kind], shape, allow_infinite)

    def any_array(self, name: str) -> Array:
        """An array that the part which saved it will check."""
        return self._read(name, list(_DTYPES), None, allow_infinite=True)

    def _read(self, name: str, kinds: list[str], shape: tuple[int | None, ...] | None, allow_infinite: bool) -> Array:
        content = self._zip.read(f"{name}.npy")  # Whole, so that the checksum is tested before anything is parsed.
        stream = io.BytesIO(content)
        np.lib.format.read_magic(stream)
        declared, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        dtypes = [_DTYPES[kind] for kind in kinds]
        if dtype not in dtypes or (shape is not None and not _has_shape(declared, shape)):
            raise ValueError(f"{name} declares {dtype} of shape {declared}; expected {' or '.join(dtypes)} and {shape}")

        data = memoryview(content)[stream.tell() :]
        if len(data) != math.prod(declared) * dtype.itemsize:
            raise ValueError(f"{name} declares the shape {declared}, but holds {len(data)} bytes")
        array = np.frombuffer(data, dtype).reshape(declared, order="F" if is_fortran else "C")
        if np.isnan(array).any() or (not allow_infinite and np.isinf(array).any()):
            raise ValueError(f"{name} holds numbers that are not finite")
        self.unread.discard(name)
        return array.copy("K")


def stored_labels(header: dict[str, Any], key: str, length: int | None = None) -> list[str]:
    labels = header[key]
    if not isinstance(labels, list) or not all(isinstance(label, str) for label in labels):
        raise ValueError(f"{key} must be a list of names")
    if length not in (None, len(labels)):
        raise ValueError(f"{key} has {len(labels)} names; expected {length}")
    return labels


def _has_shape(declared: tuple[int, ...], expected: tuple[int | None, ...]) -> bool:
    return len(declared) == len(expected) and all(want in (None, got) for want, got in zip(expected, declared))


def _check_directory(members: list[zipfile.ZipInfo], file: BinaryIO) -> None:
    """Members have checksums, but the directory that lists them has none.

    Damage there can hide a member, and the file would pass for one that was saved without it: an entry
    with a wrong length swallows those after it, and one with a wrong name can stand behind its namesake.
    Any other wrong name or place shows when the member is read, and every member must be read.
    """
    size = file.seek(0, os.SEEK_END)
    expected = _declared_member_count(file, size)
    distinct = len({member.filename for member in members})
    if not distinct == len(members) == expected:
        raise ValueError(f"its directory has {len(members)} entries under {distinct} names; expected {expected}")
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("its members are compressed")
    if sum(max(member.file_size, member.compress_size) for member in members) > size:
        raise ValueError("its members declare more bytes than the file has")


def _declared_member_count(file: BinaryIO, size: int) -> int:
    """The count in the end record, which `zipfile` ignores."""
    file.seek(max(size - _END_RECORD.size - _LONGEST_COMMENT, 0))
    tail = file.read()
    last_start = len(tail) - _END_RECORD.size
    start = tail.rindex(_END_SIGNATURE, 0, last_start + len(_END_SIGNATURE))
    _, count = _END_RECORD.unpack_from(tail, start)
    return count


class _ForeignFileError(Exception):
    pass


class _NewerFileError(Exception):
    pass


@contextmanager
def read_archive(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """Whatever is wrong with the contents, inside this block too, comes out as one clear ValueError."""
    with open(path, "rb") as file:
        try:
            archive = Archive(file)
            version = archive.header["version"]
            if type(version) is not int or version < 1:
                raise ValueError(f"its version is {version!r}")
            if version > VERSION:
                raise _NewerFileError
            yield archive
            if archive.unread:
                raise ValueError(f"it has the unexpected members {sorted(archive.unread)}")
        except _ForeignFileError:
            raise ValueError(f"{path} is not a file saved by pqr_control; for a MAT-file use from_matlab") from None
        except _NewerFileError:
            raise ValueError(
                f"{path} has format version {version}, newer than this release's {VERSION}; upgrade pqr_control"
            ) from None
        except UnknownKindError as error:
            raise ValueError(
                f"{path} holds a part of the kind {error}, which this release does not have; upgrade pqr_control, "
                "or import the module that defines that kind"
            ) from None
        except MemoryError:
            raise
        except Exception as error:  # Damage can surface anywhere in zipfile, json or NumPy.
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
