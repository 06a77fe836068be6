"""One step's prediction, as a method sees it.

    x⁻ = F x + c           P = F Σ F' + Q
    e  = y − Z x⁻ − d      Δ = Z P Z' + V,   M = P Z' Δ⁻¹

``Step.predict`` computes these, and returns the ``Update`` of ``update.py``.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jrobkal.backend.derivatives import without_nan_derivatives
from jrobkal.backend.shifts import Transition
from jrobkal.methods.estimate import (
    NEEDS_OWN_COV,
    Belief,
)
from jrobkal.methods.update import (
    Correction,
    Update,
)
from jrobkal.models.base import Model, check_alternative
from jrobkal.models.system import System, system_at
from jrobkal.numerics import kalman
from jrobkal.numerics.covariance import Covariance, Form
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.trees import cast


class Constants(NamedTuple):
    """What a hook prepared for a method, and for each method among its fields, by name."""

    own: Any
    parts: dict[str, "Constants"]


@dataclasses.dataclass(frozen=True)
class Step:
    """One reading, with the model at its step. `Method.advance_memory` is given one.

    Attributes:
        y: The reading.
        observed: Which of its coordinates are not missing.
    """

    y: Float[Array, " q"]
    observed: Bool[Array, " q"]
    _method: Any
    _system: System
    _constants: Constants
    # The step's covariances and constants, if the run has them ready.
    _shared: tuple[CovarianceStep, Constants] | None
    _is_users: bool
    _excess: Array | None = None
    _has_other_model: bool = False

    @property
    def index(self) -> Int[Array, ""]:
        """The step's number, from 0."""
        return self._system.index

    @property
    def model(self) -> Model:
        """The model, with this step's matrices."""
        return self._system.model

    @property
    def run_constants(self) -> PyTree:
        """From `Method.prepare_run`."""
        return self._constants.own

    def _under(self, model: Model) -> "Step":
        """Return this step under another model. The verb's prior still describes the start."""
        if self._shared is not None:
            raise ValueError(NEEDS_OWN_COV)
        check_alternative(model, self.model)
        model = cast(model, self.y.dtype)
        model = dataclasses.replace(model, predict_first=self.model.predict_first)
        return dataclasses.replace(
            self, _system=system_at(model, self.index), _has_other_model=True
        )

    def predict(self, belief: Belief, model: Model | None = None) -> Update:
        """Move the belief one step on, and compare it with the reading.

        Another ``model`` must have the same sizes, and the method must then set ``changes_cov``.
        """
        if model is not None:
            return self._under(model).predict(belief)
        system = self._system
        if self._shared is not None:
            if belief.factor is not None:
                raise ValueError(NEEDS_OWN_COV)
            return self._compared(*system.propagate(belief.mean), None, system)
        assert belief.factor is not None
        if system.factors is None and isinstance(belief.factor.finite, Factor):
            system = system_at(system.model, system.index)
        system = system.moving_from(belief.mean, belief.factor.finite)
        predicted, transition = system.propagate(belief.mean)
        cov = kalman.predict(belief.factor, transition, system.added_noise())

        def correct(system: System) -> tuple[Array, Form]:
            update = self._compared(predicted, transition, cov, system)
            try:
                correction = self._method.correct(update)
            except NotImplementedError:
                correction = Correction(update.shift)
            corrected, _ = update.apply(correction)
            assert corrected.factor is not None
            return corrected.mean, corrected.factor.finite

        return self._compared(
            predicted, transition, cov, system.iterated(predicted, cov.finite, correct)
        )

    def _compared(
        self, predicted: Array, transition: Transition, cov: Covariance | None, system: System
    ) -> Update:
        innovation, observation = system.innovate(predicted, self.y, self.observed)
        if cov is None:
            assert self._shared is not None
            covariances, (prepared, _) = self._shared
        else:
            covariances = system.covariances(cov, observation, self.observed)
            prepared = prepare_step(self._method.prepare_step, self.run_constants, covariances)
        if self._is_users:
            # A gap's innovation is 0, where a norm or a quotient of the user's has no derivative.
            given = innovation, covariances.gain, prepared
            innovation, gain, prepared = without_nan_derivatives(given, ~self.observed.all())
            covariances = covariances._replace(gain=gain)
        return Update(
            predicted_mean=predicted,
            innovation=innovation,
            run_constants=self.run_constants,
            step_constants=prepared,
            _covariances=covariances,
            _magnitude=system.magnitude(predicted, observation),
            _shared=cov is None,
            _is_users=self._is_users,
            _has_heavy_tails=self._method._has_heavy_tails,
            _excess=None if self._excess is None else transition.sandwich(self._excess),
            _expected=system.observe(predicted)[0] if self._has_other_model else None,
        )

    def part(self, name: str, model: Model | None = None) -> "Step":
        """Return this step for the method in the field ``name``, with that method's constants.

        ``model`` is as in `predict`.
        """
        if model is not None:
            return self._under(model).part(name)
        if name not in self._constants.parts:
            raise ValueError(
                f"{type(self._method).__name__} has no method in a field named {name!r}"
            )
        shared = self._shared and (self._shared[0], self._shared[1].parts[name])
        return dataclasses.replace(
            self,
            _method=getattr(self._method, name),
            _constants=self._constants.parts[name],
            _shared=shared,
        )


def prepare_step(
    hook: Callable[[Update], Any], run_constants: Any, covariances: CovarianceStep
) -> Any:
    """Call a method's ``prepare_step`` on an update that shows nothing of the readings' values."""
    hidden: Any = None
    return hook(Update(hidden, hidden, run_constants, None, covariances, hidden))


def system_of(step: Step) -> System:
    """Return the step's model with its noises factored."""
    return step._system


def is_under_other_model(step: Step) -> bool:
    """Tell whether a method has put a model of its own in place of the verb's."""
    return step._has_other_model


def with_noise_scale(step: Step, scale: Array) -> Step:
    """Return the step with each sensor's variance multiplied by a factor."""
    return dataclasses.replace(step, _system=step._system.with_noise_scale(scale))


def without_clipping_error(step: Step) -> Step:
    """Return the step for a filter whose error so far is the ideal model's."""
    return dataclasses.replace(step, _excess=optax.tree.zeros_like(step._excess))
