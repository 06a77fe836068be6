"""Keeping a long study's progress in a file, so that it can resume."""

import hashlib
import os
import re
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jrobkal.data.archive import MALFORMED, read_archive, write_archive
from jrobkal.simulation.moments import Moments

_FORMAT = 3
# The least number of seconds between two writes.
_PAUSE = 2.0


def fingerprint(study: Any) -> str:
    """Digest a pytree's structure and numbers, in a way that is the same in every process."""
    leaves, structure = jax.tree.flatten(study)
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", repr(structure)).encode())
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """The file of one study. It holds the moments of the replicates that are done."""

    def __init__(self, path: str | os.PathLike[str], study: Any) -> None:
        self.path = Path(path)
        self.study = fingerprint(study)
        self.written = -np.inf
        if not self.path.resolve().parent.is_dir():
            raise FileNotFoundError(f"there is no folder for the checkpoint {path}")

    def read(self) -> Moments | None:
        """Return what has been done, or None if there is no file yet."""
        if not self.path.exists():
            return None
        content = self.path.read_bytes()
        remedy = "it is left as it is, so give another path or remove it"
        try:
            header, arrays = read_archive(content, range(_FORMAT, _FORMAT + 1))
            is_ours = header.get("study") == self.study
            if is_ours:
                count, *sums, by_step = arrays
                half = len(sums) // 2
                pairs = (zip(header["scores"], x, strict=True) for x in (sums[:half], sums[half:]))
                return Moments(count, *map(dict, pairs), by_step)  # type: ignore[call-arg]
        except (ValueError, *MALFORMED) as error:
            raise ValueError(f"the checkpoint {self.path} is damaged; {remedy}") from error
        raise ValueError(f"{self.path} is not the checkpoint of this study; {remedy}")

    def write(self, moments: Moments, is_last: bool) -> None:
        """Replace the file in one step, unless that was done a moment ago."""
        if jax.process_index() == 0 and (is_last or time.monotonic() > self.written + _PAUSE):
            header = {"format": _FORMAT, "study": self.study, "scores": sorted(moments.mean)}
            write_archive(self.path, header, list(map(np.asarray, jax.tree.leaves(moments))))
            self.written = time.monotonic()
