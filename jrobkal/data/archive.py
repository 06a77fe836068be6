"""The container of all stored files: a zip archive of a JSON header and NumPy's arrays."""

import io
import json
import math
import os
import secrets
import shutil
import tokenize
import zipfile
import zlib
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

_HEADER = "jrobkal.json"
# ``save`` does not compress, so only a file that was packed again can grow when it is read.
_MOST_GROWTH = 10
_ALWAYS_ALLOWED = 2**20
# The zip, JSON and NumPy readers and the classes' constructors raise these on malformed input.
MALFORMED = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    TypeError,
)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power failure. Windows cannot open a folder to do so."""
    if os.name == "nt":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_archive(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: list[np.ndarray]
) -> None:
    """Replace the file in one step, so that a crash leaves the old one whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: there is no folder {target.parent}")
    prefix = f".{zlib.crc32(os.fsencode(target.name)):08x}"
    draft = target.with_name(f"{prefix}.{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header | {"arrays": len(arrays)}))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        # If the draft is gone, a write at the same time has ended first, and its file stands.
        with suppress(FileNotFoundError) if target.exists() else nullcontext():
            draft.replace(target)
        _sync_folder(target.parent)
        # A write that was killed has left its draft.
        for left in target.parent.glob(f"{prefix}.*.tmp"):
            with suppress(OSError):
                left.unlink()
    finally:
        draft.unlink(missing_ok=True)


def _read_array(content: bytes) -> np.ndarray:
    """Read an ``.npy`` member, without trusting its header for the memory that it needs."""
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("it is damaged")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    stated_size = math.prod(shape) * dtype.itemsize
    if dtype.kind not in "biufc" or stated_size != len(content) - stream.tell():
        raise ValueError("one of its arrays is damaged")
    return np.load(io.BytesIO(content), allow_pickle=False)


def read_archive(content: bytes, formats: range) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Return the header and the arrays, if the file has one of these formats."""
    if not content.startswith(b"PK"):
        raise ValueError("it is empty" if not content else "it was not written by jrobkal.save")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if _HEADER not in archive.namelist():
            raise ValueError("it is an archive that was not written by jrobkal.save")
        limit = _MOST_GROWTH * len(content) + _ALWAYS_ALLOWED
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise ValueError(f"it would unpack to more than the limit of {limit:,} bytes")

        def unpacked(name: str) -> bytes:
            member = archive.getinfo(name)
            # Other methods of compression cannot be stopped at the size that the member states.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is compressed in a way that jrobkal does not read")
            with archive.open(member) as stream:
                return stream.read(member.file_size)

        header = json.loads(unpacked(_HEADER))
        if header["format"] not in formats:
            raise ValueError(
                f"it has format {header['format']}, and this release reads {formats[0]} to "
                f"{formats[-1]}; upgrade jrobkal"
            )
        arrays = [_read_array(unpacked(f"{number}.npy")) for number in range(header["arrays"])]
    return header, arrays
