"""rLS.IOAO: run rLS.AO, and fall back on rLS.IO after a run of large innovations."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.calibration.chi_square import quantiles
from jrobkal.methods.protocol import Belief, Fields, Method, Step
from jrobkal.methods.rls_ao import RlsAo, rls_ao
from jrobkal.methods.rls_io import RlsIo, rls_io
from jrobkal.models.base import Model
from jrobkal.models.frames import Geometry
from jrobkal.numerics.gaussian import Spread
from jrobkal.numerics.inputs import checked, count, scalar
from jrobkal.numerics.trees import select, static
from jrobkal.numerics.xla import total

# While tuning, a flag rises from 0 to 1 over about this share of the threshold.
_SOFTNESS = 0.05


class Carry(NamedTuple):
    """Both filters, and the last ``window`` steps, newest first."""

    ao: Belief
    io: Belief
    flags: tuple[Array, ...]
    issued: tuple[Fields, ...]
    fallback: tuple[Fields, ...]


class RlsIoao(Method):
    """What ``rls_ioao`` returns."""

    ao: RlsAo
    io: RlsIo
    share: Array
    quantile: Array
    window: int = static()
    soft: bool = static(default=False, repr=False)

    _SHARES: ClassVar[tuple[str, ...]] = ("quantile",)
    _HELD: ClassVar[tuple[str, ...]] = ("share",)

    @property
    def delay(self) -> int:
        """``window - 1``."""
        return self.window - 1

    def _check(self, model: Model, steps: int | None) -> None:
        self.ao._check(model, steps)
        self.io._check(model, steps)

    def _varying(self) -> list[Array]:
        return self.ao._varying() + self.io._varying()

    def _calibrate(self, model: Model) -> Any:
        return self.ao._calibrate(model), self.io._calibrate(model)

    def _plan(self, calibration: Any, model: Model) -> Any:
        thresholds = jnp.sqrt(quantiles(self.quantile, model.obs_dim))
        return self.ao._plan(calibration[0], model), self.io._plan(calibration[1], model), thresholds

    def _prepare(self, plan: Any, geometry: Geometry) -> Any:
        freedom = jnp.maximum(geometry.observed.sum(), 1)
        return self.ao._prepare(plan[0], geometry), self.io._prepare(plan[1], geometry), plan[2][freedom - 1]

    def _start(self, prior: Belief) -> Carry:
        zero = jnp.zeros((), prior.mean.dtype)
        blank = {"mean": prior.mean, "predicted_mean": prior.mean, "switched": jnp.array(False)}
        return Carry(prior, prior, (zero,) * self.window, (blank,) * self.window, (blank,) * self.delay)

    def _advance(self, carry: Carry, step: Step) -> tuple[Carry, Fields]:
        ao_update, io_update = step.update(carry.ao), step.update(carry.io)
        ao, fields = self.ao._apply(dataclasses.replace(ao_update, _prepared=ao_update._prepared[0]), carry.ao)
        io, _ = self.io._apply(dataclasses.replace(io_update, _prepared=io_update._prepared[1]), carry.io)

        flags = (self._flag(ao_update.distance, ao_update._prepared[2]), *carry.flags[:-1])
        # The margin keeps 0.8 * 5 at 4, however it rounds.
        needed = jnp.maximum(jnp.ceil(self.share * self.window * (1 - 1e-6)), 1)
        switch = jnp.clip(total(jnp.stack(flags)) - needed + 1, 0, 1)

        def entry(belief: Belief, predicted: Array, switched: bool) -> Fields:
            return {"mean": belief.mean, "predicted_mean": predicted, "switched": jnp.array(switched)}

        issued = (entry(ao, ao_update.predicted_mean, False), *carry.issued[:-1])
        fallback = (entry(io, io_update.predicted_mean, True), *carry.fallback)
        # The oldest prediction comes from an estimate that is already final.
        oldest = fallback[-1] | {"predicted_mean": issued[-1]["predicted_mean"]}
        issued = self._choose(switch, (*fallback[:-1], oldest), issued)
        # Invalid traced constants must not pass for a filter that merely never switches.
        poison = 0 * (switch + ao_update._prepared[2] + io_update._prepared[1].weight(jnp.zeros_like(step.y)))
        ao = Belief(issued[0]["mean"] + poison, select(switch > 0.5, io.spread, ao.spread))
        issued = (issued[0] | {"mean": ao.mean}, *issued[1:])
        following = Carry(ao, io, tuple(flag * (1 - switch) for flag in flags), issued, fallback[:-1])
        return following, ao_update._report() | fields | {"mean": ao.mean, "switched": issued[0]["switched"]}

    def _flag(self, distance: Array, threshold: Array) -> Array:
        if self.soft:
            return jax.nn.sigmoid((distance / threshold - 1) / _SOFTNESS)
        return (distance > threshold).astype(distance.dtype)

    def _choose(self, switch: Array, io: Any, ao: Any) -> Any:
        def choose(a: Array, b: Array) -> Array:
            return b + switch * (a - b) if self.soft and a.dtype != bool else jnp.where(switch > 0.5, a, b)

        return jax.tree.map(choose, io, ao)

    def _recall(self, carry: Carry, age: Array | int) -> Fields:
        if isinstance(age, int):
            return carry.issued[age]
        return jax.tree.map(lambda *entries: jnp.stack(entries)[age], *carry.issued)

    def _spread(self, carry: Carry) -> Spread:
        return self.ao._spread(carry.ao)

    def _relaxed(self) -> Self:
        return dataclasses.replace(self, soft=True)


def rls_ioao(
    ao: RlsAo | None = None, io: RlsIo | None = None, *, window: int = 5, share: Any = 0.8, quantile: Any = 0.99
) -> RlsIoao:
    """The paper's hybrid, for bad readings and jumps that do not coincide.

    rLS.AO and rLS.IO run side by side. A step is flagged when rLS.AO's ``e' Δ⁻¹ e`` exceeds the
    χ² ``quantile``. Once ``ceil(share * window)`` of the last ``window`` steps are flagged, their
    estimates are replaced by rLS.IO's and marked in the result's ``switched``, rLS.AO carries on
    from the newest, and the flags are cleared. The delay is ``window - 1``.

    Args:
        ao: The ``rls_ao`` to use; by default ``rls_ao()``.
        io: The ``rls_io`` to use; by default ``rls_io()``.
        window: The number of steps looked back on.
        share: The share of them that must be flagged.
        quantile: The level of the test that flags a step.

    Example:
        >>> out = rk.filter(rk.rls_ioao(), rk.local_level(1.0, 1.0), [0.0] * 5 + [50.0] * 5)
        >>> out.switched.astype(int).tolist()
        [0, 0, 0, 0, 1, 1, 1, 1, 1, 0]

    Reference:
        P. Ruckdeschel (2010), Optimally Robust Kalman Filtering at Work, section 4.
    """
    ao, io = rls_ao() if ao is None else ao, rls_io() if io is None else io
    if not isinstance(ao, RlsAo) or not isinstance(io, RlsIo):
        raise ValueError("ao must come from rls_ao(...) and io from rls_io(...), in that order")
    share = scalar("share", checked("share", share, lambda x: (x > 0) & (x <= 1), "in (0, 1]"))
    quantile = scalar("quantile", checked("quantile", quantile, lambda x: (x > 0) & (x < 1), "in (0, 1)"))
    return RlsIoao(ao, io, share, quantile, count("window", window, 1))
