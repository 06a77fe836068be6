"""The file: a zip archive of ``jrobkal.json`` and an ``.npy`` member for each array, each with its checksum."""

import io
import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from jrobkal.storage.encoding import NO_TEMPLATE, decode, encode

# Format 1 was pickles and bare leaves, which ``compatibility.py`` serves.
FORMAT = 2
_HEADER = "jrobkal.json"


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
    finally:
        draft.unlink(missing_ok=True)


def _read(content: bytes) -> tuple[dict[str, PyTree], list[np.ndarray]]:
    if not content.startswith(b"PK"):
        raise ValueError("it is empty" if not content else "it was not written by jrobkal.save")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if _HEADER not in archive.namelist():
                raise ValueError("it is an archive that was not written by jrobkal.save")
            header = json.loads(archive.read(_HEADER))
            if header["format"] > FORMAT:
                raise ValueError(f"it has format {header['format']}, and this release reads {FORMAT}; upgrade jrobkal")
            members = [archive.read(f"{number}.npy") for number in range(header["arrays"])]
        return header["value"], [np.load(io.BytesIO(member), allow_pickle=False) for member in members]
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError) as error:
        raise ValueError("it is truncated or damaged") from error


def load(path: str | os.PathLike[str], like: PyTree = None) -> PyTree:
    """What `save` stored. A file that is truncated, damaged or foreign raises a ``ValueError``.

    Args:
        path: The file.
        like: A value built in the same way. It is needed only for what a file cannot hold: a
            nonlinear model's functions, and classes of your own other than methods that are
            already imported. All numbers come from the file.
    """
    content = Path(path).read_bytes()
    try:
        return decode(*_read(content), NO_TEMPLATE if like is None else like)
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from error
