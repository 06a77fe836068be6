"""rLS.IOAO: run rLS.AO, and fall back on rLS.IO after a run of large innovations."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jrobkal.backend.algebra import total
from jrobkal.calibration.chi_square import exceeds, limits, read_level
from jrobkal.data.inputs import checked, count, scalar
from jrobkal.methods.estimate import Belief, Estimate
from jrobkal.methods.protocol import Resistant
from jrobkal.methods.rls_ao import RlsAo, rls_ao
from jrobkal.methods.rls_io import RlsIo, rls_io
from jrobkal.methods.step import Step, without_clipping_error
from jrobkal.models.base import Model
from jrobkal.numerics.nodes import exportable, field
from jrobkal.numerics.types import Number


@exportable
class Row(NamedTuple):
    """The fields of a step that a switch can still replace."""

    mean: Array
    predicted_mean: Array
    switched: Array


@exportable
class Memory(NamedTuple):
    """Both filters, and the recent steps as issued and as rLS.IO has them, newest first."""

    ao: Belief
    io: Belief
    flags: tuple[Array, ...]
    issued: tuple[Row, ...]
    fallback: tuple[Row, ...]


class RlsIoao(Resistant):
    """What ``rls_ioao`` returns."""

    ao: RlsAo
    io: RlsIo
    share: Array = field(tuned=False)
    quantile: Array = field(bounds=(0, 1))
    window: int = field(static=True)
    soft: bool = field(static=True, default=False)

    _has_clipping_error = True

    prepares_from_all_steps: ClassVar[bool] = False

    @property
    def delay(self) -> int:
        """``window - 1``."""
        return self.window - 1

    def prepare_run(self, model: Model, once: None) -> Array:
        """Return the distance that flags a step, for each number of observed coordinates."""
        return limits(self.quantile, model.obs_dim)

    def initial_memory(self, prior: Belief) -> Memory:
        """Start both filters at the prior, with no flag."""
        zero = jnp.zeros((), prior.mean.dtype)
        row = Row(prior.mean, prior.mean, jnp.array(False))
        return Memory(
            ao=prior,
            io=prior,
            flags=(zero,) * self.window,
            issued=(row,) * self.window,
            fallback=(row,) * self.delay,
        )

    def restart_memory(self, memory: Memory, belief: Belief) -> Memory:
        """Start both filters again, and keep the rows that are not final yet."""
        fresh = self.initial_memory(belief)
        return fresh._replace(issued=memory.issued, fallback=memory.issued[:-1])

    def advance_memory(self, memory: Memory, step: Step) -> tuple[Memory, Estimate]:
        """Step both filters, flag rLS.AO's innovation, and switch if enough flags are up."""
        update = step.part("ao").predict(memory.ao)
        ao, by_ao = update.apply(self.ao.correct(update))
        io, by_io = self.io.advance_memory(memory.io, without_clipping_error(step.part("io")))

        flag = exceeds(update.distance, update.observed, step.run_constants, self.soft)
        # The window counts readings, so a gap leaves the flags as they are.
        flags = optax.tree.where(update.observed.any(), (flag, *memory.flags[:-1]), memory.flags)
        # The margin keeps 0.8 * 5 at 4, however it rounds.
        needed = jnp.maximum(jnp.ceil(self.share * self.window * (1 - 1e-6)), 1)
        switch = jnp.clip(total(jnp.stack(flags)) - needed + 1, 0, 1)

        issued = (Row(ao.mean, by_ao.predicted_mean, jnp.array(False)), *memory.issued[:-1])
        fallback = (Row(io.mean, by_io.predicted_mean, jnp.array(True)), *memory.fallback)
        # The oldest prediction comes from an estimate that is already final.
        oldest = fallback[-1]._replace(predicted_mean=issued[-1].predicted_mean)
        issued = self._choose(switch, (*fallback[:-1], oldest), issued)
        # Invalid traced constants must not pass for a filter that merely never switches.
        mean = issued[0].mean + 0 * (switch + flag + by_io.weight)
        ao = Belief(mean, optax.tree.where(switch > 0.5, io.factor, ao.factor))
        issued = (issued[0]._replace(mean=mean), *issued[1:])
        flags = tuple(flag * (1 - switch) for flag in flags)
        following = Memory(ao, io, flags, issued, fallback[:-1])
        excess = optax.tree.where(switch > 0.5, by_io._excess, by_ao._excess)
        newer = Estimate(mean=mean, switched=issued[0].switched, belief=ao, _excess=excess)
        return following, by_ao.updated(newer)

    def recall_estimate(self, memory: Memory, age: Array | int) -> Estimate:
        """Return the row as it now stands."""
        if isinstance(age, int):
            row = memory.issued[age]
        else:
            row = jax.tree.map(lambda *x: jnp.stack(x)[age], *memory.issued)
        return Estimate(**row._asdict())

    def tuning_surrogate(self) -> Self:
        """Return the method with soft flags, since a hard switch has no gradient."""
        return dataclasses.replace(self, soft=True)

    def _choose(self, switch: Array, io: Any, ao: Any) -> Any:
        def choose(a: Array, b: Array) -> Array:
            if self.soft and a.dtype != bool:
                return b + switch * (a - b)
            return jnp.where(switch > 0.5, a, b)

        return jax.tree.map(choose, io, ao)


def rls_ioao(
    ao: RlsAo | None = None,
    io: RlsIo | None = None,
    *,
    window: int = 5,
    share: Number = 0.8,
    quantile: Number = 0.99,
) -> RlsIoao:
    """Build the paper's hybrid, for bad readings and jumps that do not coincide.

    rLS.AO and rLS.IO run side by side. A step is flagged when rLS.AO's ``e' Δ⁻¹ e`` exceeds the
    χ² ``quantile``. Once ``ceil(share * window)`` of the last ``window`` readings are flagged, the
    last ``window`` estimates are replaced by rLS.IO's and marked in the result's ``switched``.
    rLS.AO carries on from the newest, and the flags are cleared. The delay is ``window - 1``.

    Args:
        ao: The ``rls_ao`` to use; by default ``rls_ao()``.
        io: The ``rls_io`` to use; by default ``rls_io()``.
        window: The number of readings looked back on.
        share: The share of them that must be flagged.
        quantile: The level of the test that flags a step.

    Examples:
        >>> out = rk.filter(rk.rls_ioao(), rk.local_level(1.0, 1.0), [0.0] * 5 + [50.0] * 5)
        >>> out.switched.astype(int).tolist()
        [0, 0, 0, 0, 1, 1, 1, 1, 1, 0]

    Reference:
        P. Ruckdeschel (2010), Optimally Robust Kalman Filtering at Work, section 4.
    """
    ao = rls_ao() if ao is None else ao
    io = rls_io() if io is None else io
    if not isinstance(ao, RlsAo) or not isinstance(io, RlsIo):
        raise ValueError("ao must come from rls_ao(...) and io from rls_io(...), in that order")
    share = scalar("share", checked("share", share, lambda x: (x > 0) & (x <= 1), "in (0, 1]"))
    return RlsIoao(ao, io, share, read_level(quantile), count("window", window, 1))
