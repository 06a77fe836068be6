"""``python -m benchmarks [case ...]``: each case and precision in a process of its own."""

import argparse
import os
import subprocess
import sys

import jax

from benchmarks.cases import CASES


def main() -> None:
    """Run the chosen cases."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Time jrobkal beside its peers."
    )
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--dtype", choices=("float64", "float32"), help="default: both")
    options = parser.parse_args()
    if strangers := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(strangers))}")
    print(
        f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores, Python "
        f"{sys.version.split()[0]}",
        flush=True,
    )
    failures = 0
    for precision in [options.dtype] if options.dtype else ["float64", "float32"]:
        # The parent and its child must not both claim a GPU's whole memory.
        settings = {
            "JAX_ENABLE_X64": str(precision == "float64"),
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        for case in options.cases or CASES:
            command = [
                sys.executable,
                "-c",
                f"from benchmarks.cases import CASES; CASES[{case!r}]()",
            ]
            failures += (
                subprocess.run(command, env=os.environ | settings, check=False).returncode != 0
            )
    sys.exit(failures)


if __name__ == "__main__":
    main()
