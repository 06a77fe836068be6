"""The protocol between methods and verbs."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.models.base import Model
from jrobkal.models.frames import Frame, Geometry
from jrobkal.numerics.gaussian import Link, Spread, condition
from jrobkal.numerics.small import dot
from jrobkal.numerics.trees import Node, select

Fields = dict[str, Array]


def move_share(share: Array, by: Array) -> Array:
    """Multiply the odds of a number in [0, 1] by ``exp(by)``."""
    return share * jnp.exp(by) / (1 - share + share * jnp.exp(by))


class Belief(NamedTuple):
    """A state's mean and covariance. The latter is None where the verb tracks it instead."""

    mean: Array
    spread: Spread | None


class Correction(Node):
    """What a method makes of one reading.

    Attributes:
        shift: ``(p,)``, added to the predicted mean.
        weight: The share of the reading that was trusted, for the result's ``weight``.
    """

    shift: Array
    weight: Array | float = 1.0
    # None stands for Kalman's covariance.
    _spread: Spread | None = None


class Update(Node):
    """The Kalman update that a method is asked to correct.

    Attributes:
        predicted_mean: ``(p,)``.
        innovation: ``(q,)``, with 0 where the reading is missing.
    """

    predicted_mean: Array
    innovation: Array
    _geometry: Geometry
    _prepared: Any

    @property
    def gain(self) -> Array:
        """The Kalman gain ``M``, ``(p, q)``."""
        return self._geometry.gain.matrix

    @property
    def shift(self) -> Array:
        """Kalman's correction ``M e``."""
        return dot(self.gain, self.innovation)

    @property
    def distance(self) -> Array:
        """The innovation in standard deviations, ``sqrt(e' Δ⁻¹ e)``."""
        return self._geometry.gain.distance(self.innovation)

    @property
    def observed(self) -> Array:
        """Which coordinates were observed, ``(q,)``."""
        return self._geometry.observed

    def partial(self, weight: Array) -> Correction:
        """The share ``weight``, from 0 to 1, of Kalman's correction and of its gain in certainty."""
        before, after = self._geometry.predicted, self._geometry.filtered
        blend = after.finite.scaled(weight).plus(before.finite.scaled(1 - weight))
        return Correction(weight * self.shift, weight, Spread(blend, after.unknown))

    def downweighted(self, weight: Array) -> Correction:
        """Kalman's update with the observation covariance divided by ``weight``."""
        geometry = self._geometry
        # A weight this small changes nothing, and dividing by it could overflow.
        ignored = weight < jnp.finfo(weight.dtype).eps ** 3
        noise = geometry.obs_noise.scaled(1 / jnp.where(ignored, 1, weight))
        gain, spread = condition(geometry.predicted, geometry.observation, noise, geometry.observed & ~ignored)
        return Correction(dot(gain.matrix, self.innovation), weight, spread)

    def _report(self) -> Fields:
        """The fields of a result that precede the correction."""
        return {
            "predicted_mean": self.predicted_mean,
            "innovation": jnp.where(self.observed, self.innovation, jnp.nan),
            "log_likelihood": self._geometry.gain.log_density(self.innovation),
        }


class Step(NamedTuple):
    """One step as a verb hands it to a method. ``solve`` gives a covariance's geometry."""

    frame: Frame
    y: Array
    observed: Array
    solve: Callable[[Any, Array, Array], tuple[Geometry, Any]]

    def update(self, belief: Belief) -> Update:
        """Predict from ``belief`` and compare with the reading."""
        predicted, transition = self.frame.propagate(belief.mean)
        innovation, observation = self.frame.innovate(predicted, self.y, self.observed)
        return Update(predicted, innovation, *self.solve(belief.spread, transition, observation))


class Method(Node):
    """The base of all filtering methods. Subclass it and write ``correct``.

    A subclass is a frozen dataclass and a pytree, so its annotated fields can be mapped over,
    differentiated and tuned. Gaps, the unknown start and nonlinear models are handled for it.

    Attributes:
        changes_cov: Set it to True if ``correct`` returns ``Update.partial`` or
            ``Update.downweighted``. Otherwise a batch shares Kalman's covariances.

    Example:
        >>> class Gate(rk.Method):
        ...     limit: float
        ...
        ...     def correct(self, update):
        ...         weight = jnp.where(update.distance < self.limit, 1.0, 0.0)
        ...         return rk.Correction(weight * update.shift, weight)
        >>> rk.filter(Gate(3.0), rk.local_level(1.0, 1.0), [0.0, 0.0, 99.0]).weight.tolist()
        [1.0, 1.0, 0.0]
    """

    changes_cov: ClassVar[bool] = False

    # The fields that ``tune`` keeps between 0 and 1, and those that it leaves alone.
    _SHARES: ClassVar[tuple[str, ...]] = ()
    _HELD: ClassVar[tuple[str, ...]] = ("norm",)

    @property
    def delay(self) -> int:
        """The number of later readings that can still revise an estimate."""
        return 0

    def correct(self, update: Update) -> Correction:
        """Decide what to make of one reading."""
        raise NotImplementedError(f"{type(self).__name__} must define correct(self, update)")

    # The hooks below are the verbs' side of the protocol. Only methods with a memory need them.

    def _check(self, model: Model, steps: int | None) -> None:
        """Raise if the method cannot run on this model."""

    def _varying(self) -> list[Array]:
        """The constants that have a time axis."""
        return []

    def _calibrate(self, model: Model) -> Any:
        """Costly constants, found once for a run and kept in an online state."""
        return None

    def _plan(self, calibration: Any, model: Model) -> Any:
        """Cheap constants, with those that vary in time marked ``PerStep``."""
        return None

    def _prepare(self, plan: Any, geometry: Geometry) -> Any:
        """What a step needs that the data's values do not affect: ``Update._prepared``."""
        return None

    def _start(self, prior: Belief) -> Any:
        """The carry before step 0."""
        return prior

    def _advance(self, carry: Any, step: Step) -> tuple[Any, Fields]:
        """The next carry, and this step's fields as known now."""
        update = step.update(carry)
        belief, fields = self._apply(update, carry)
        return belief, update._report() | fields

    def _recall(self, carry: Any, age: Array | int) -> Fields:
        """The revised fields of the step that lies ``age <= delay`` steps back."""
        return {}

    def _spread(self, carry: Any) -> Spread:
        """The filtered covariance that ``smooth`` works backward from."""
        return carry.spread

    def _linking(self) -> "Linking | None":
        """For a method that ties each state to the next by itself, the variant that does so."""
        return None

    def _tunable(self, model: Model) -> Self:
        """An equivalent method in a form that ``_moved`` can start from."""
        inner = {name: x._tunable(model) for name, x in vars(self).items() if isinstance(x, Method)}
        return dataclasses.replace(self, **inner)

    def _moved(self, moves: Self, model: Model) -> Self:
        """The method after unconstrained ``moves`` of its constants; a move of 0 changes nothing."""

        def move(name: str, value: Any, by: Any) -> Any:
            if isinstance(value, Method):
                return value._moved(by, model)
            if name in self._SHARES:
                return jax.tree.map(move_share, value, by)
            return jax.tree.map(lambda x, by: jnp.where(x > 0, x * jnp.exp(by), x + by), value, by)

        names = [f.name for f in dataclasses.fields(self) if not f.metadata.get("static") and f.name not in self._HELD]
        return dataclasses.replace(
            self, **{name: move(name, getattr(self, name), getattr(moves, name)) for name in names}
        )

    def _relaxed(self) -> Self:
        """A variant with its hard decisions softened, for gradients."""
        return self

    def _apply(self, update: Update, previous: Belief) -> tuple[Belief, Fields]:
        correction, geometry, dtype = self.correct(update), update._geometry, update.innovation.dtype
        if not isinstance(correction, Correction) or jnp.shape(correction.shift) != update.predicted_mean.shape:
            raise ValueError(f"correct must return a Correction whose shift has shape {update.predicted_mean.shape}")
        if correction._spread is not None and not self.changes_cov:
            raise ValueError(f"{type(self).__name__} changes the covariance, so it must set changes_cov = True")
        shift, weight = jnp.asarray(correction.shift, dtype), jnp.asarray(correction.weight, dtype)
        spread = geometry.filtered
        if correction._spread is not None:
            spread = Spread(correction._spread.finite, spread.unknown).resized(len(spread.finite.weights))
        if geometry.predicted.unknown is not None:
            plain = update.shift, jnp.ones_like(weight), geometry.filtered
            shift, weight, spread = select(geometry.gain.identifying, plain, (shift, weight, spread))
        fields = {"mean": update.predicted_mean + shift, "weight": weight}
        if previous.spread is None:
            return Belief(fields["mean"], None), fields
        return Belief(fields["mean"], spread), fields | geometry._replace(filtered=spread).covariances()


class Linking(Method):
    """A method whose estimates already use later readings, so that Kalman's backward step is wrong."""

    def _link(self, carry: Any, age: Array | int) -> Link:
        """The state ``age >= 1`` steps back, given the one after it."""
        raise NotImplementedError
