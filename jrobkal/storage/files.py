"""The file: a zip archive of ``jrobkal.json`` and one ``.npy`` member for each array."""

import io
import json
import math
import os
import secrets
import shutil
import tokenize
import warnings
import zipfile
import zlib
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from jrobkal.storage.decoding import NO_TEMPLATE, Decoder
from jrobkal.storage.encoding import encode

# Format 2 named classes by their modules, and had no fingerprints of functions. Format 1 was
# pickles and bare leaves. ``compatibility.py`` serves both.
FORMAT = 3
_HEADER = "jrobkal.json"
# ``save`` does not compress, so only a file that was packed again can grow when it is read.
_MOST_GROWTH = 10
_ALWAYS_ALLOWED = 2**20
# The zip, JSON and NumPy readers and the classes' constructors raise these on malformed input.
_MALFORMED = (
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


def save(path: str | os.PathLike[str], value: PyTree) -> None:
    """Store a model, a method, a fit, an online state, or lists, tuples and dicts of them.

    The file is replaced in one step, so a crash leaves the old one whole. It holds no code, and
    every later release opens it.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rk.save(f"{folder}/nile.jrobkal", {"model": rk.local_level(1469.2, 15098.5)})
        ...     rk.load(f"{folder}/nile.jrobkal")["model"].obs_cov.tolist()
        [[15098.5]]
    """
    arrays: list[np.ndarray] = []
    header = json.dumps({"format": FORMAT, "value": encode(value, arrays), "arrays": len(arrays)})
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: there is no folder {target.parent}")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, header)
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
        _sync_folder(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def _read_array(content: bytes) -> np.ndarray:
    """Read an ``.npy`` member, without trusting its header for the memory that it needs."""
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("it is damaged")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if (
        dtype.kind not in "biufc"
        or math.prod(shape) * dtype.itemsize != len(content) - stream.tell()
    ):
        raise ValueError("one of its arrays is damaged")
    return np.load(io.BytesIO(content), allow_pickle=False)


def _read(content: bytes) -> tuple[dict[str, PyTree], list[np.ndarray]]:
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
        if header["format"] not in range(2, FORMAT + 1):
            raise ValueError(
                f"it has format {header['format']}, and this release reads 2 to {FORMAT}; "
                "upgrade jrobkal"
            )
        arrays = [_read_array(unpacked(f"{number}.npy")) for number in range(header["arrays"])]
    return header["value"], arrays


def load(path: str | os.PathLike[str], like: PyTree = None) -> PyTree:
    """Read what `save` stored.

    A file that is truncated, damaged or foreign raises a ``ValueError``. So does one that unpacks
    to more than 1 MiB plus ten times its own size, or is nested more than 100 levels deep.

    Args:
        path: The file.
        like: A value built in the same way. It is needed only for what a file cannot hold: a
            nonlinear model's functions, and classes of your own other than methods that are
            already imported. All numbers come from the file. If a function of ``like`` differs
            from the one that was saved, there is a warning.
    """
    content = Path(path).read_bytes()
    try:
        description, arrays = _read(content)
        decoder = Decoder(arrays)
        value = decoder.decode(description, NO_TEMPLATE if like is None else like)
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    except _MALFORMED as error:
        raise ValueError(f"cannot load {path}: it is truncated or damaged") from error
    if decoder.other_functions:
        warnings.warn(
            f"like has another function than the one saved in {path}: "
            f"{', '.join(decoder.other_functions)}. The stored numbers may not suit it",
            stacklevel=2,
        )
    return value
