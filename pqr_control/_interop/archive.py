"""The container of a saved file: a ZIP of one JSON header and NPY arrays, with nothing compressed."""

import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._algebra.arrays import Array

FORMAT, VERSION = "pqr_control", 1
_HEADER = "header.json"
_DTYPES = {"f": "<f8", "i": "<i8", "c": "<c16"}


def write_archive(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write beside the target and then rename, so that a failure leaves any earlier file whole."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {target.parent} does not exist")
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                text = json.dumps({"format": FORMAT, "version": VERSION, **header}, indent=1)
                archive.writestr(zipfile.ZipInfo(_HEADER), text)
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        stored = np.asarray(array, _DTYPES[array.dtype.kind])
                        np.lib.format.write_array(member, stored, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


class Archive:
    """Reads nothing whose declared size the file itself does not back."""

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive = archive
        members = archive.infolist()
        self.unread = {member.filename.removesuffix(".npy") for member in members} - {_HEADER}
        if _HEADER not in archive.namelist():
            raise _ForeignFileError
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise ValueError("its members are compressed")
        if sum(max(member.file_size, member.compress_size) for member in members) > size:
            raise ValueError("its members declare more bytes than the file has")
        self.header = json.loads(archive.read(_HEADER))
        if not isinstance(self.header, dict) or self.header.get("format") != FORMAT:
            raise _ForeignFileError

    def array(self, name: str, kind: str, *shape: int | None, allow_infinite: bool = False) -> Array:
        """The array of this name, kind and shape; None admits any length."""
        with self._archive.open(f"{name}.npy") as member:
            np.lib.format.read_magic(member)
            declared, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
            fits = len(declared) == len(shape) and all(want in (None, got) for want, got in zip(shape, declared))
            if dtype != _DTYPES[kind] or not fits:
                raise ValueError(f"{name} declares {dtype} of shape {declared}; expected {_DTYPES[kind]} and {shape}")
            data = member.read()
        if len(data) != math.prod(declared) * dtype.itemsize:
            raise ValueError(f"{name} declares the shape {declared}, but holds {len(data)} bytes")
        array = np.frombuffer(data, dtype).reshape(declared, order="F" if is_fortran else "C").copy("K")
        if (np.isnan(array) if allow_infinite else ~np.isfinite(array)).any():
            raise ValueError(f"{name} holds numbers that are not finite")
        self.unread.discard(name)
        return array


class _ForeignFileError(Exception):
    pass


class _NewerFileError(Exception):
    pass


@contextmanager
def read_archive(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """Whatever is wrong with the contents, inside this block too, comes out as one clear ValueError."""
    with open(path, "rb") as file:
        try:
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise _ForeignFileError
            archive = Archive(zipfile.ZipFile(file), os.fstat(file.fileno()).st_size)
            if type(version := archive.header["version"]) is not int or version < 1:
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
        except MemoryError:
            raise
        except Exception as error:  # Damage can surface anywhere in zipfile, json or NumPy.
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
