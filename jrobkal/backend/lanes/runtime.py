"""Compiling kernels, and letting XLA call them.

XLA's program holds each kernel's text, and a key that is a hash of it. ``handler.ll`` looks the key
up in a table of fixed size, and asks Python only if it is missing. So a kernel may be dropped at
any time, and JAX's persistent cache can store the programs.

The handler and the kernel also get a layout, which is an array of whole numbers: the series, the
series in a chunk, the steps, the bytes of each result, and the size of each ``vmap``.
"""

import atexit
import base64
import ctypes
import hashlib
import math
import os
import sys
import threading
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.resources import files
from string import Template
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np

TARGET = "jrobkal_kernel"
MOST_KERNELS = 256
_SLOT_BYTES = 24
# A thread takes series worth about so many operations at a time.
_CHUNK = 400_000
_LOAD = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64, ctypes.c_void_p, ctypes.c_size_t)


@cache
def _features() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_features()


def register_bytes() -> int:
    """Return the width of the host's vector registers."""
    return 64 if _features().get("avx512f") else 32 if _features().get("avx2") else 16


def _compiled(text: str, level: int) -> Any:
    """Return the engine that holds the text's machine code, and its context."""
    features = _features().flatten()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), features, opt=level, jit=True
    )
    context = llvm.create_context()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, context), machine)
    engine.finalize_object()
    return engine, context


class _Table:
    """The handler, and the kernels that it can find. The oldest makes room for a new one."""

    def __init__(self) -> None:
        advice = "declare i32 @madvise(i64, i64, i32)"
        if sys.platform != "linux":
            advice = "define private i32 @madvise(i64 %a, i64 %b, i32 %c) { ret i32 0 }"
        names = {"yield": "SwitchToThread" if os.name == "nt" else "sched_yield", "advice": advice}
        text = Template(files(__package__).joinpath("handler.ll").read_text(encoding="utf-8"))
        self.handler, self.context = _compiled(text.substitute(names, slots=MOST_KERNELS), 0)
        address = self.handler.get_function_address
        pointer = ctypes.c_void_p
        self.retire = ctypes.CFUNCTYPE(ctypes.c_int32, pointer)(address("retire"))
        self.publish = ctypes.CFUNCTYPE(None, pointer, ctypes.c_int64, pointer)(address("publish"))
        self.callback = _LOAD(lambda key, text, size: self.load(key, ctypes.string_at(text, size)))
        variable = self.handler.get_global_value_address
        pointer.from_address(variable("load")).value = ctypes.cast(self.callback, pointer).value
        self.free = [variable("slots") + _SLOT_BYTES * i for i in range(MOST_KERNELS)][::-1]
        self.kernels: dict[int, tuple[int, Any, Any]] = {}
        self.lock = threading.Lock()
        self.compiler = ThreadPoolExecutor(1)
        capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(pointer, pointer)(address("handler")))
        jax.ffi.register_ffi_target(TARGET, capsule, platform="cpu")
        atexit.register(self.outlive_python)

    def load(self, key: int, source: bytes) -> int:
        """Compile a kernel unless it is in the table, and return 1."""
        with self.lock:
            if key in self.kernels:
                return 1
            level, _, text = zlib.decompress(base64.b64decode(source)).decode().partition("\n")
            engine, context = _compiled(text, int(level))
            while not self.free:
                idle = next((k for k, x in self.kernels.items() if self.retire(x[0])), None)
                if idle is not None:
                    slot, *owners = self.kernels.pop(idle)
                    for each in owners:
                        each.close()
                    self.free.append(slot)
            self.kernels[key] = self.free.pop(), engine, context
            self.publish(self.kernels[key][0], key, engine.get_function_address("kernel"))
            return 1

    def outlive_python(self) -> None:
        """Keep the code from being freed at exit, since XLA may still be running it."""
        owners = [each for _, *both in self.kernels.values() for each in both]
        for each in (self.handler, self.context, *owners):
            each.detach()


_making = threading.Lock()
_table = cache(_Table)


def table() -> _Table:
    """Return the one table of this process."""
    with _making:
        return _table()


def call(
    text: str, operations: int, width: int, steps: int, sizes: Sequence[int], results: Sequence[Any]
) -> Any:
    """Return the JAX function that runs a kernel on ``vmap``s of these sizes.

    The kernel begins to compile at once, beside the rest of XLA's program.
    """
    level = 0 if jax.config.read("jax_disable_most_optimizations") else 2
    source = base64.b64encode(zlib.compress(f"{level}\n{text}".encode(), 1))
    key = int.from_bytes(hashlib.sha256(source).digest()[:8]) >> 1 | 1
    table().compiler.submit(table().load, key, source)
    chunk = width * -(-_CHUNK // max(operations * steps, 1))
    lengths = [x.size * x.dtype.itemsize for x in results]
    layout = np.array([math.prod(sizes), chunk, steps, *lengths, *sizes], np.int64)
    run = jax.ffi.ffi_call(TARGET, results)
    return lambda *operands: run(
        *operands, key=np.int64(key), layout=layout, source=source.decode()
    )
