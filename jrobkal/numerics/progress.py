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
def showing(bar: Any, counts_passes: bool) -> Iterator[None]:
    """Keep this bar alive while a search runs, unless a caller already shows one."""
    token = _shown.set(_shown.get() or (bar, counts_passes))
    try:
        yield
    finally:
        _shown.reset(token)


def count_pass() -> None:
    """Tell the bar that is showing, if any, that one more pass over the series has run."""
    if (shown := _shown.get()) is not None:
        shown[0].update(int(shown[1]))
