"""The progress bar of long runs."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_shown: ContextVar[tuple[Any, bool] | None] = ContextVar("progress", default=None)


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
        miniters=0,
    )


@contextmanager
def showing_passes(show: bool | None, series: int | None = None) -> Iterator[Any]:
    """Show a bar that counts the passes over a series, unless a caller already shows one.

    Given a number of ``series``, the passes only keep the bar alive, and the caller advances it.
    """
    if (shown := _shown.get()) is not None:
        yield shown[0]
        return
    with progress_bar(series, " passes" if series is None else " series", show) as bar:
        token = _shown.set((bar, series is None))
        try:
            yield bar
        finally:
            _shown.reset(token)


def count_pass() -> None:
    """Tell the bar that is showing, if any, that one more pass over the series has run."""
    if (shown := _shown.get()) is not None:
        shown[0].update(int(shown[1]))
