"""The progress bar of long runs."""

import sys
import warnings
from typing import Any


def progress_bar(total: int | None, unit: str, show: bool | None) -> Any:
    """Return a tqdm bar.

    With ``show=None`` it appears after a second, and only in a terminal or notebook.
    """
    with warnings.catch_warnings():
        # In a notebook without ipywidgets tqdm warns, and then falls back to a text bar that does
        # as well.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", lambda: False)())
    automatic = show is None
    return tqdm(
        total=total,
        unit=unit,
        disable=not (watched if automatic else show),
        delay=automatic,
        leave=not automatic,
    )
