"""``save`` and ``load``."""

import os
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from jrobkal.data.archive import MALFORMED, read_archive, write_archive
from jrobkal.storage.decoding import NO_TEMPLATE, Decoder
from jrobkal.storage.encoding import encode

# ``renames.py`` and ``states.py`` say how the earlier formats differ.
FORMAT = 5


def save(path: str | os.PathLike[str], value: PyTree) -> None:
    """Store a model, a method, a fit, an online state, a study, or lists, tuples and dicts of them.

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
    write_archive(path, {"format": FORMAT, "value": encode(value, arrays)}, arrays)


def load(path: str | os.PathLike[str], like: PyTree = None) -> PyTree:
    """Read what `save` stored, with this or an earlier release.

    A file that is truncated, damaged or foreign raises a ``ValueError``. So does one that unpacks
    to more than 1 MiB plus ten times its own size, or is nested more than 100 levels deep.

    Args:
        path: The file.
        like: A value built in the same way. It is needed only for what a file cannot hold: a
            nonlinear model's functions, and classes of your own other than methods that are
            already imported. All numbers come from the file. If a model's function differs
            from the one that was saved, there is a warning.
    """
    content = Path(path).read_bytes()
    try:
        header, arrays = read_archive(content, range(2, FORMAT + 1))
        decoder = Decoder(arrays)
        value = decoder.decode(header["value"], NO_TEMPLATE if like is None else like)
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    except MALFORMED as error:
        raise ValueError(f"cannot load {path}: it is truncated or damaged") from error
    if decoder.other_functions:
        warnings.warn(
            f"like has another function than the one saved in {path}: "
            f"{', '.join(decoder.other_functions)}. The stored numbers may not suit it",
            stacklevel=2,
        )
    return value
