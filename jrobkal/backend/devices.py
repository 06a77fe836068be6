"""Where the data lies, and running a function on several devices."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jrobkal.backend.loops import is_manual

_AXIS = "replicates"


class Placement(NamedTuple):
    """How a batch lies on the devices: its rows are split over the ``axes`` of ``mesh``.

    ``local`` says that each piece is known to lie on one device.
    """

    mesh: Mesh | AbstractMesh | None = None
    axes: Any = None
    local: bool = True


def placement(batch: Array) -> Placement:
    """Return where the rows of the batch are, as far as can be seen."""
    traced = isinstance(batch, jax.core.Tracer)
    sharding = jax.typeof(batch).sharding if traced else batch.sharding
    if not is_manual() and isinstance(sharding, NamedSharding) and not sharding.mesh.empty:
        axes = (*sharding.spec, None)[0]
        # A traced array's type shows only the explicit axes; XLA is left to split it over the
        # others.
        if not traced or sharding.mesh.are_all_axes_explicit:
            return Placement(sharding.mesh, axes)
    devices = jax.device_count() if traced else len(batch.devices())
    return Placement(local=is_manual() or devices == 1)


def map_over_shards(
    function: Callable[[Any, Array], Any], shared: Any, batch: Array, where: Placement
) -> Any:
    """Apply a function that treats all rows alike, and give each device only its own rows."""
    if where.mesh is None:
        return function(shared, batch)
    specs = PartitionSpec(), PartitionSpec(where.axes)
    if where.mesh.explicit_axes:
        axes = where.axes if isinstance(where.axes, tuple) else (where.axes,)
        explicit = tuple(axis for axis in axes if axis in where.mesh.explicit_axes)
        sharding = NamedSharding(where.mesh, PartitionSpec(explicit or None))
        batch = jax.sharding.reshard(batch, sharding)
    mapped = jax.shard_map(
        function, mesh=where.mesh, in_specs=specs, out_specs=specs[1], check_vma=False
    )
    return mapped(shared, batch)


def without_mesh() -> AbstractContextManager[Any]:
    """Return a context in which traced code is tied to no mesh, so that it can later run on any."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def memory_of(device: Any) -> int | None:
    """Return the bytes that JAX may use on an accelerator, or None for a CPU."""
    if device.platform == "cpu":
        return None
    return int((device.memory_stats() or {}).get("bytes_limit", 2**32))


def least_memory(devices: Sequence[Any]) -> int | None:
    """Return the smallest ``memory_of`` these devices. All their processes get the same answer."""
    own = [memory_of(x) for x in devices if x.process_index == jax.process_index()]
    if own[0] is None:
        return None
    # In MiB, which fit 32 bits.
    least = np.int32(min(x or 0 for x in own) >> 20)
    if len({x.process_index for x in devices}) == jax.process_count() > 1:
        with jax.ensure_compile_time_eval():
            least = multihost_utils.process_allgather(least).min()
    return int(least) << 20


def is_out_of_memory(error: Exception) -> bool:
    """Tell whether XLA raised this error because a device's memory was too small."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def room_factor(array: Any) -> int:
    """Return how many times a CPU's share of work the array's device takes at once.

    An accelerator takes 4 for each GiB of its memory, up to 64.
    """
    placed = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    devices = array.sharding.addressable_devices if placed else jax.local_devices()
    return int(np.clip((memory_of(next(iter(devices))) or 0) >> 28, 1, 64))


def first_devices(count: int) -> list[Any]:
    """Choose up to that many devices, such that every process can address one.

    With fewer devices than processes, each process chooses its own.
    """
    if count <= jax.local_device_count() or count < jax.process_count():
        return jax.local_devices()[:count]
    hosts = [
        [device for device in jax.devices() if device.process_index == i]
        for i in range(jax.process_count())
    ]
    in_turns = [device for turn in zip_longest(*hosts) for device in turn if device is not None]
    return sorted(in_turns[:count], key=jax.devices().index)


def mesh_of(devices: Sequence[Any], staged: bool) -> Mesh | AbstractMesh | None:
    """Return the mesh for these devices, or None for the default device.

    Traced code has to stay on its caller's mesh.
    """
    ambient = jax.sharding.get_abstract_mesh()
    if staged and not ambient.empty:
        return None if is_manual() else ambient
    return None if list(devices) == jax.local_devices()[:1] else Mesh(np.array(devices), (_AXIS,))


@contextmanager
def moved_to(mesh: Any, tree: Any) -> Iterator[Any]:
    """Work on this mesh, wherever the caller works and the tree's arrays are committed."""

    def released(x: Any) -> Any:
        if not isinstance(x, jax.Array) or not x.committed:
            return x
        if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            data = jax.numpy.asarray(np.asarray(jax.random.key_data(x)))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(x))
        return np.asarray(x)

    with jax.set_mesh(None):
        tree = jax.tree.map(released, tree)
    with jax.set_mesh(mesh):
        yield tree


def on_each_device(function: Callable[[Any, Array | int], Any], shared: Any, mesh: Any) -> Any:
    """Call ``function(shared, number)`` on each device, and give every process all results."""
    if mesh is None:
        return jax.tree.map(lambda x: x[None], function(shared, 0))

    def gathered(shared: Any) -> Any:
        return lax.all_gather(function(shared, lax.axis_index(mesh.axis_names)), mesh.axis_names)

    everywhere = PartitionSpec()
    mapped = jax.shard_map(
        gathered, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )
    return mapped(shared)
