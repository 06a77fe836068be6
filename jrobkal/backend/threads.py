"""Handing work to another thread."""

from collections.abc import Callable
from contextlib import ExitStack
from contextvars import copy_context
from functools import partial
from typing import TypeVar

import jax

Result = TypeVar("Result")


def with_current_settings(work: Callable[[], Result]) -> Callable[[], Result]:
    """Let the work see this thread's context variables and JAX settings, in whatever thread."""
    wanted = dict(jax.config.values)

    def run() -> Result:
        with ExitStack() as stack:
            for name, value in jax.config.values.items():
                # A setting that a thread can have for itself has a context manager of its name.
                setter = getattr(jax, name.removeprefix("jax_"), None)
                if setter is not None and wanted.get(name, value) != value:
                    stack.enter_context(setter(wanted[name]))
            return work()

    return partial(copy_context().run, run)
