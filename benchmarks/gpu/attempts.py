"""Going on after an exception, since a machine with a GPU may be at hand only once."""

import traceback
from collections.abc import Callable

RAISED = "RAISED"


def attempt(work: Callable[[], str]) -> str:
    """Return the work's report. If it raises, print the traceback and report the exception."""
    try:
        return work()
    except Exception as error:
        traceback.print_exc()
        return f"{RAISED} {type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
