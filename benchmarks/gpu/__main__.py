"""``python -m benchmarks.gpu``: check and time the library on whatever accelerator JAX finds.

Compiling takes most of the time, so the checks run side by side, each in a process of its own. The
timings follow one by one. Whatever would run past the limit of time is reported as not run.
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.gpu.checks import CHECKS

_SECONDS = 465
_SECONDS_FOR_CHECKS = 200
_MOST_PROCESSES = 8


def _run(call: str, deadline: float | None, **settings: str) -> bool:
    """Make the call in a process of its own, and tell whether it ended well."""
    command = [sys.executable, "-c", f"from benchmarks.gpu import checks, timings; {call}"]
    left = None if deadline is None else max(deadline - time.monotonic(), 0)
    try:
        return subprocess.run(command, env=os.environ | settings, timeout=left).returncode == 0
    except subprocess.TimeoutExpired:
        print(f"NOT RUN to its end, for lack of time: {call}", flush=True)
        return False


def main() -> None:
    """Run the checks and then the timings. The exit status counts those that failed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--small", action="store_true", help="the default without an accelerator")
    options = parser.parse_args()
    start = time.monotonic()
    # This process must not claim the card's memory, so another one asks for its name.
    ask = (
        "import jax; x = jax.devices()[0]; print(x.platform, x.device_kind, 'JAX', jax.__version__)"
    )
    device = subprocess.check_output([sys.executable, "-c", ask], text=True).strip()
    small = options.small or device.startswith("cpu")
    cores = os.cpu_count() or 1
    print(f"{device}, {cores} cores{', small mode' * small}", flush=True)

    # The small mode has no limit, since it may share a slow machine with other work.
    limits = [None] * 2 if small else [start + _SECONDS_FOR_CHECKS, start + _SECONDS]
    print("Checks: the largest error against the CPU's float64, over the result's size", flush=True)
    check = partial(_run, deadline=limits[0], XLA_PYTHON_CLIENT_PREALLOCATE="false")
    workers = min(_MOST_PROCESSES, max(cores // 2, 1))
    shares = [list(CHECKS)[i::workers] for i in range(workers)]
    with ThreadPoolExecutor(workers) as pool:
        passed = list(pool.map(check, [f"checks.run({names}, {small})" for names in shares]))
    print("Timings, in float32", flush=True)
    passed.append(_run(f"timings.run({small})", limits[1], JAX_ENABLE_X64="0"))
    failures = passed.count(False)
    print(f"{'FAILED' if failures else 'All passed'} after {time.monotonic() - start:.0f} s")
    sys.exit(failures)


if __name__ == "__main__":
    main()
