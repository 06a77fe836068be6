"""How each kind of outlier acts on a simulation."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.backend.host import on_host, select
from jrobkal.numerics.functions import Captured, capture
from jrobkal.numerics.nodes import Node, field
from jrobkal.numerics.time_axis import PerStep, scan_steps


class Disturbance(NamedTuple):
    """One equation's error, ``scale * noise + push``. Where ``forced``, its result is ``value``."""

    scale: Array
    push: Array
    forced: Array
    value: Array
    hit: Array

    @staticmethod
    def none(like: Array) -> "Disturbance":
        """Return the ideal model's, for noise of this shape."""
        zeros = jnp.zeros_like(like)
        return Disturbance(zeros + 1, zeros, zeros != 0, zeros, jnp.zeros(len(like), bool))

    def forcing(self, where: Array, value: Array | float) -> "Disturbance":
        """Return the disturbance with more results replaced."""
        return self._replace(forced=self.forced | where, value=jnp.where(where, value, self.value))


class Outlier(Node):
    """One ingredient of a scenario, from a function in `outliers`."""

    # Each kind's random numbers are keyed on its label, so seeded results depend on these very
    # words.
    _LABEL: ClassVar[str]
    # "ao" stands for the observation equation, and "io" for the state equation.
    side = "ao"

    def _given_steps(self) -> dict[str, Any]:
        """Return the steps that must lie within the series, by their argument's name."""
        return {}

    def _is_valid(self, steps: int) -> Array:
        """Check what could not be checked while it was traced.

        An invalid number has become NaN, and an invalid step -1.
        """
        # A function may well hold a NaN, with which to draw gaps.
        fields = [x for x in vars(self).values() if not (callable(x) or isinstance(x, str))]
        numbers = [~jnp.isnan(x).any() for x in jax.tree.leaves(fields)]
        places = [jnp.all((x >= 0) & (x < steps)) for x in self._given_steps().values()]
        return jnp.array(numbers + places).all()

    def _captured(self, key: Array, like: jax.ShapeDtypeStruct) -> "Outlier":
        """Return the outlier with what its function reads now, for an array of its side."""
        return self

    def _apply(self, to: Disturbance, key: Array) -> Disturbance:
        return to

    def _afterwards(self, model: Any, y: Array, key: Array, complete: bool) -> tuple[Array, Any]:
        """Change the finished readings, with the key that ``_apply`` had. Mark any further hits."""
        return y, False


def _row(name: str, value: Array, like: Array) -> Array:
    if value.shape not in ((), like.shape[1:]):
        raise ValueError(
            f"{name} has shape {value.shape}; give a number, or {like.shape[1:]} for each "
            "coordinate"
        )
    return value.reshape(1, -1)


def falls(key: Array, rate: Array, shape: tuple[int, ...]) -> Array:
    """Draw where an outlier with this rate falls."""
    return jax.random.uniform(key, shape, rate.dtype) < rate


class Inflation(Outlier):
    """Randomly scaled noise."""

    _LABEL: ClassVar[str] = "Inflation"

    rate: Array
    scale: Array
    df: Array | None
    side: str = field(static=True)

    def _hits(self, key: Array, rate: Array, shape: tuple[int, int]) -> Array:
        return falls(key, rate, shape)

    def _apply(self, to: Disturbance, key: Array) -> Disturbance:
        place_key, tail_key = jax.random.split(key)
        # One rate hits whole steps. A rate for each coordinate hits each by itself.
        rate = _row("rate", self.rate, to.push)
        hit = self._hits(place_key, rate, (len(to.hit), rate.size))
        scale = _row("scale", self.scale, to.push)
        if self.df is not None:
            log_gamma = jax.random.loggamma(tail_key, self.df / 2, hit.shape, scale.dtype)
            scale = scale * jnp.sqrt(self.df / 2) * jnp.exp(-0.5 * log_gamma)
        return to._replace(scale=to.scale * jnp.where(hit, scale, 1), hit=to.hit | hit.any(1))


class Patches(Inflation):
    """Scaled noise in runs of a mean ``length``."""

    length: Array = field()

    def _hits(self, key: Array, rate: Array, shape: tuple[int, int]) -> Array:
        share, ends = rate[0], 1 / self.length
        begins = ends * share / (1 - share)

        def advance(chance: Array, uniform: Array) -> tuple[Array, Array]:
            hit = uniform < chance
            return jnp.where(hit, 1 - ends, begins), hit

        return scan_steps(
            advance,
            share,
            PerStep(jax.random.uniform(key, shape, rate.dtype)),
            shape[0],
            light=True,
        )[1]


def _own_result(name: str, result: Any, like: Any) -> tuple[Array, Array]:
    """Check what a user's mechanism has returned."""
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    shapes = tuple(map(jnp.shape, result)) if is_pair else None
    if shapes != (like.shape, like.shape[:1]):
        raise ValueError(
            f"the function of outliers.{name} must return two arrays, of shapes {like.shape} and "
            f"{like.shape[:1]}; got {shapes or type(result).__name__}"
        )
    return jnp.asarray(result[0], like.dtype), jnp.asarray(result[1], bool)


class OwnReadings(Outlier):
    """Readings changed by a user's function."""

    _LABEL: ClassVar[str] = "OwnReadings"

    function: Any

    def _captured(self, key: Array, like: jax.ShapeDtypeStruct) -> Outlier:
        def run(key: Array, y: Array) -> tuple[Array, Array]:
            return _own_result("readings", self.function(key, y), like)

        return self if isinstance(self.function, Captured) else OwnReadings(capture(run, key, like))

    def _afterwards(self, model: Any, y: Array, key: Array, complete: bool) -> tuple[Array, Any]:
        changed, hit = self.function(key, y)
        return jnp.where(jnp.isnan(y), y, changed.astype(y.dtype)), hit


class OwnJumps(Outlier):
    """Pushes of the state from a user's function."""

    _LABEL: ClassVar[str] = "OwnJumps"
    side = "io"

    function: Any

    def _captured(self, key: Array, like: jax.ShapeDtypeStruct) -> Outlier:
        def run(key: Array) -> tuple[Array, Array]:
            return _own_result("jumps", self.function(key, like.shape), like)

        return self if isinstance(self.function, Captured) else OwnJumps(capture(run, key))

    def _apply(self, to: Disturbance, key: Array) -> Disturbance:
        push, hit = self.function(key)
        return to._replace(push=to.push + push.astype(to.push.dtype), hit=to.hit | hit)


class Substitution(Outlier):
    """Readings replaced at random."""

    _LABEL: ClassVar[str] = "Substitution"

    rate: Array
    draw: Any

    def _captured(self, key: Array, like: jax.ShapeDtypeStruct) -> Outlier:
        if not callable(self.draw) or isinstance(self.draw, Captured):
            return self
        return dataclasses.replace(self, draw=capture(lambda key: self.draw(key, like.shape), key))

    def _apply(self, to: Disturbance, key: Array) -> Disturbance:
        place_key, draw_key = jax.random.split(key)
        hit = falls(place_key, self.rate, to.hit.shape)
        shape = to.push.shape
        value = self.draw
        if callable(value):
            value = jnp.asarray(value(draw_key), to.push.dtype)
        if value.shape not in ((), shape[1:], shape):
            raise ValueError(
                f"draw gave shape {value.shape}; it must give the shape that it is passed, {shape}"
            )
        return to.forcing(hit[:, None], jnp.broadcast_to(value, shape))._replace(hit=to.hit | hit)


class Dropout(Outlier):
    """Readings lost at random."""

    _LABEL: ClassVar[str] = "Dropout"

    rate: Array

    def _apply(self, to: Disturbance, key: Array) -> Disturbance:
        rate = _row("rate", self.rate, to.push)
        return to.forcing(falls(key, rate, (len(to.hit), rate.size)), jnp.nan)


class Placed(Outlier):
    """Pushes at given steps."""

    _LABEL: ClassVar[str] = "Placed"

    at: Array
    size: Array
    side: str = field(static=True)

    def _given_steps(self) -> dict[str, Any]:
        return {"at": self.at}

    def _apply(self, to: Disturbance, key: Array) -> Disturbance:
        at = jnp.atleast_1d(self.at)
        size = self.size
        width = to.push.shape[1]
        if width == 1 and size.shape == at.shape:
            size = size[:, None]
        if size.shape not in ((), (width,), (len(at), width), (len(at), 1)):
            raise ValueError(
                f"size has shape {size.shape}; give a number, ({width},), or ({len(at)}, {width}) "
                "for each step"
            )
        push = to.push.at[at].add(jnp.broadcast_to(size, (len(at), width)))
        return to._replace(push=push, hit=to.hit.at[at].set(True))


class _Spanning(Outlier):
    span: Array
    side = "io"

    def _given_steps(self) -> dict[str, Any]:
        start, stop = on_host(self.span)
        return {"start": select(stop > start, start, -1)}

    def _during(self, to: Disturbance) -> Array:
        index = jnp.arange(len(to.hit), dtype=self.span.dtype)
        return (index >= self.span[0]) & (index < self.span[1])


class Trend(_Spanning):
    """The same push at each step of a span."""

    _LABEL: ClassVar[str] = "Trend"

    slope: Array

    def _apply(self, to: Disturbance, key: Array) -> Disturbance:
        hit = self._during(to)
        push = jnp.where(hit[:, None], _row("slope", self.slope, to.push), 0)
        return to._replace(push=to.push + push, hit=to.hit | hit)


class Hold(_Spanning):
    """The state fixed during a span."""

    _LABEL: ClassVar[str] = "Hold"

    level: Array

    def _apply(self, to: Disturbance, key: Array) -> Disturbance:
        hit = self._during(to)
        forced = to.forcing(hit[:, None], _row("level", self.level, to.push))
        return forced._replace(hit=to.hit | hit)
