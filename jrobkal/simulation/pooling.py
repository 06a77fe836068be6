"""Running all chunks of a study, and pooling their moments."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend import loops
from jrobkal.backend.devices import is_out_of_memory
from jrobkal.numerics.progress import progress_bar
from jrobkal.numerics.trees import zeros_for
from jrobkal.simulation.checkpoint import Checkpoint
from jrobkal.simulation.chunks import Design, sharded_chunk, shared_by_chunks
from jrobkal.simulation.moments import Moments, pooled, with_scores_of

Chunk = Callable[[Any], Moments]


def _each_device(moments: Moments) -> list[Moments]:
    return [jax.tree.map(operator.itemgetter(i), moments) for i in range(len(moments.count))]


def _chunks(
    designs: Sequence[Design], start: int, stop: int, size: int, mesh: Any
) -> tuple[Chunk, range]:
    """Return the function that runs a chunk from its first replicate, and those replicates."""
    firsts = range(start, stop, size * (1 if mesh is None else mesh.size))
    shared = shared_by_chunks(designs) if len(firsts) > 1 else None
    return partial(sharded_chunk, designs, shared, size=size, mesh=mesh), firsts


def _fetched(run: Chunk, firsts: range) -> Iterator[Moments]:
    """Yield each chunk's moments in float64, while the next chunk is already running."""
    pending = run(np.uint32(firsts.start))
    for first in firsts:
        done = pending
        if first != firsts[-1]:
            pending = run(np.uint32(first + firsts.step))
        yield jax.tree.map(partial(np.asarray, dtype=np.float64), done)


def pool_on_host(
    designs: Sequence[Design],
    replicates: int,
    size: int,
    mesh: Any,
    progress: bool | None,
    file: Checkpoint | None,
) -> Moments:
    """Pool in float64. If a device runs out of memory, go on with chunks of half the size."""
    earlier = None if file is None else file.read()
    result = [] if earlier is None else [earlier]
    done = 0 if earlier is None else int(earlier.count)
    with progress_bar(replicates, " replicates", progress) as bar:
        bar.update(done)
        while done < replicates:
            run, firsts = _chunks(designs, done, replicates, size, mesh)
            try:
                for first, moments in zip(firsts, _fetched(run, firsts), strict=True):
                    moments = with_scores_of(moments, earlier or moments)
                    result = [reduce(pooled, result + _each_device(moments))]
                    done = min(first + firsts.step, replicates)
                    if file is not None:
                        file.write(result[0], is_last=done == replicates)
                    bar.update(done - first)
            # XLA's errors reach Python as either kind.
            except (RuntimeError, ValueError) as error:
                if size == 1 or not is_out_of_memory(error):
                    raise
                size = -(-size // 2)
    return result[0]


def pool_in_trace(designs: Sequence[Design], replicates: int, size: int, mesh: Any) -> Moments:
    """Pool in a loop that JAX can transform."""
    run, firsts = _chunks(designs, 0, replicates, size, mesh)

    def add(moments: Moments, first: Array) -> tuple[Moments, None]:
        return reduce(pooled, _each_device(jax.checkpoint(run)(first)), moments), None

    nothing = _each_device(zeros_for(run, np.uint32(0)))[0]
    return loops.scan(add, nothing, jnp.asarray(np.asarray(firsts), jnp.uint32))[0]
