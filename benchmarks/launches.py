"""``python -m benchmarks.launches``: the kernels that an H100 would launch, counted without one.

XLA's own compiler builds each program for a description of the card. A loop of a known length
counts its body that many times. One of unknown length, such as the search for the steady state,
counts it once, as one wait for the host. A count is no time: it says only how many launches a run
pays for.
"""

import os
import re
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jrobkal as rk
from benchmarks.problems import large_study, row, tracking
from jrobkal.backend.devices import Placement
from jrobkal.inference.batch import run_batch

# NVIDIA's published figures for the H100 with 80 GB, under the names of XLA's GpuDeviceInfoProto.
_MEMORY = 84_942_979_072
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": _MEMORY,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "cuda_compute_capability": "{major: 9 minor: 0}",
}
# JAX takes this share of a card's memory by default.
_PREALLOCATED = 0.75
_LAUNCHING = {"fusion", "fusion-start", "async-start", "copy", "custom-call", "sort"}
_INSTRUCTION = re.compile(r" = .*?[\]})] ([a-z-]+)\((.*)")
_STEPS = 1000


def compiled_for_card(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compile the function as a machine with one H100 would."""
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = (
        f"gpu_device_info {{{card}}} platform_name: 'CUDA' device_description_str: 'NVIDIA H100' "
        "runtime_version {major: 12 minor: 9} dnn_version_info {major: 9 minor: 10}"
    )
    layout = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    on_card = jax.sharding.SingleDeviceSharding(layout.devices[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_card), arguments
    )
    with (
        mock.patch("jax.default_backend", lambda: "gpu"),
        mock.patch("jrobkal.backend.devices.memory_of", lambda _: int(_PREALLOCATED * _MEMORY)),
    ):
        return jax.jit(function).lower(*shapes).compile()


def launches(program: Any) -> Counter[str]:
    """Count the program's ``kernels``, and its ``waits`` for the host."""
    found = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", program.as_text(), re.M | re.S)
    computations = {"entry" if entry else name: text for entry, name, text in found}

    def of_instruction(kind: str, rest: str) -> Counter[str]:
        if kind not in ("while", "call", "conditional"):
            return Counter(kernels=int(kind in _LAUNCHING))
        inner = [within(x) for x in re.findall(r"%([\w.-]+)", rest) if x in computations]
        longest = max(inner, key=lambda count: count["kernels"])
        if kind != "while":
            return longest + Counter(waits=int(kind == "conditional"))
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', rest):
            return Counter({name: n * int(known[1]) for name, n in longest.items()})
        return sum(inner, Counter(waits=1))

    def within(name: str) -> Counter[str]:
        return sum(
            (of_instruction(*x) for x in _INSTRUCTION.findall(computations[name])), Counter()
        )

    return within("entry")


def main() -> None:
    """Print the counts for a large study, and for one step of each method in a batch."""
    print(f"JAX {jax.__version__}, float32")
    methods, model, scenarios, size = large_study()

    def whole(model: Any, key: Any) -> Any:
        return rk.study(methods, model, scenarios, key, **size)

    program = compiled_for_card(whole, model, jax.random.PRNGKey(0))
    counts = launches(program)
    memory = program.memory_analysis().temp_size_in_bytes / 2**30
    row("work", ["kernels", "waits", "GiB"])
    row("the study", [f"{counts['kernels']:,}", counts["waits"], memory])

    def batch(method: Any, model: Any, ys: Any) -> Any:
        return run_batch(method, model, ys, ("mean",), True, Placement()).mean

    row("method", ["kernels a step"])
    for name in ("kalman", "rls_ao", "wolf", "student", "switching"):
        given = batch, getattr(rk, name)(), tracking()
        sizes = (jax.ShapeDtypeStruct((10_000, n * _STEPS, 2), np.float32) for n in (1, 2))
        short, long = (launches(compiled_for_card(*given, ys))["kernels"] for ys in sizes)
        row(name, [round((long - short) / _STEPS, 1)])


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    # Both of these would time their candidates on a real card.
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"
    main()
