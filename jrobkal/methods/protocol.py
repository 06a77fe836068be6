"""The hooks through which verbs call a method. Built-in methods and users' have the same ones."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, PyTree

from jrobkal.methods.estimate import Belief, Estimate
from jrobkal.methods.step import Step
from jrobkal.methods.update import Correction, Update
from jrobkal.models.base import Model
from jrobkal.numerics.bounds import move_within
from jrobkal.numerics.modules import is_module, unwrapped, wrapped
from jrobkal.numerics.nodes import Node


class Proposal(NamedTuple):
    """An update, its correction, and the function from the corrected belief to the next memory."""

    update: Update
    correction: Correction
    remember: Callable[[Belief], PyTree]


class Method(Node):
    """The base of all filtering methods.

    Subclass it and write `correct`. The other hooks are optional.

    A subclass is a frozen dataclass and a pytree, so its annotated fields can be mapped over,
    differentiated and tuned; `field` declares more about them. Gaps, the unknown start and
    nonlinear models are handled for it. A field may hold another method, which is then checked,
    prepared and tuned too. A field may also hold models, in a list or alone. They are lined up with
    the data as the verb's is, and `advance_memory` sees them with its step's matrices.

    Attributes:
        changes_cov: Set it to True if the method reads a belief's covariance or sets one, uses
            `Update.partial` or `Update.downweighted`, or predicts under another model.
            Otherwise a batch shares Kalman's covariances.
        needs_factors: Set it to True if the method must never run on plain matrices.
        shifts_along_gain: Set it to True if each shift is Kalman's gain times some vector. `smooth`
            is then faster. A subclass that overrides `correct` must declare it again.
        prepares_from_all_steps: Set it to False if `prepare_once` and `prepare_run` give the same
            on a model whose last step is repeated. Similar lengths then share their compiled code.
            A subclass that overrides either hook must declare it again.
        low_weight_marks: What a study's detection metrics take a weight below a half for: ``"ao"``,
            ``"io"`` or None.
        smoother: What `smooth` and `sample` run. ``"backward"`` is the Rauch-Tung-Striebel pass.
            `switching` has ``"search"``, `imm` has ``"regimes"``, and `adaptive` has ``"inner"``,
            which is its inner method's on the noise that it has learned.

    Examples:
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
    needs_factors: ClassVar[bool] = False
    shifts_along_gain: ClassVar[bool] = False
    prepares_from_all_steps: ClassVar[Any] = False
    low_weight_marks: ClassVar[Any] = "ao"
    smoother: ClassVar[str] = "backward"
    _is_plain: ClassVar[bool] = False
    _trusts_start: ClassVar[bool] = True
    _has_heavy_tails: ClassVar[bool] = False

    def correct(self, update: Update) -> Correction:
        """Decide what to make of one reading."""
        raise NotImplementedError(f"{type(self).__name__} must define correct(self, update)")

    def check_model(self, model: Model) -> None:
        """Raise if the method cannot run on this model.

        Values are visible unless the caller traces them.
        """

    def prepare_once(self, model: Model) -> PyTree:
        """Compute costly constants.

        An online state keeps them, even if the model's values change later.
        """
        return None

    def prepare_run(self, model: Model, once: PyTree) -> PyTree:
        """Compute `Update.run_constants`, before a run and at each online `step`.

        By default they are ``once``.
        """
        return once

    def prepare_step(self, update: Update) -> PyTree:
        """Compute `Update.step_constants`, from an update whose mean and innovation are None.

        Since the readings' values cannot affect them, a batch shares them, and they are no longer
        computed once the covariances have converged.
        """
        return None

    def initial_memory(self, prior: Belief) -> PyTree:
        """Return what the method remembers before step 0.

        That is a pytree of arrays, which must keep their shapes and dtypes.
        """
        return prior

    def advance_memory(self, memory: PyTree, step: Step) -> tuple[PyTree, Estimate]:
        """Return the next memory, and this step's results as known now."""
        update, correction, remember = self._propose(memory, step)
        belief, estimate = update.apply(correction, trust_start=self._trusts_start)
        return remember(belief), estimate

    def _propose(self, memory: PyTree, step: Step) -> Proposal:
        update = step.predict(memory)
        return Proposal(update, self.correct(update), lambda belief: belief)

    def checks_start(self, model: Model) -> bool:
        """Tell whether the readings that identify the start are to be judged by later ones.

        If one of them is bad, the verb calls `restart_memory`. That needs a linear model.
        """
        return False

    def restart_memory(self, memory: PyTree, belief: Belief) -> PyTree:
        """Return the memory with a better belief in the latest state."""
        return self.initial_memory(belief)

    @property
    def _has_clipping_error(self) -> bool:
        """Whether the method keeps the ideal model's covariances, and errs by more."""
        return False

    @property
    def delay(self) -> int:
        """The number of later readings that can still revise an estimate."""
        return 0

    def recall_estimate(self, memory: PyTree, age: int | Int[Array, ""]) -> Estimate:
        """Return the revised results of the step that lies ``age <= delay`` steps back.

        The fields that are not revised stay None.
        """
        return Estimate()

    def tuning_move(self, moves: Self, model: Model) -> Self:
        """Apply unconstrained ``moves`` to the fields. Override it for limits beyond `field`.

        `tune` starts from the result of a move of 0, which must be an equivalent method.
        """

        def move(declared: dataclasses.Field[PyTree]) -> PyTree:
            value = getattr(self, declared.name)
            by = getattr(moves, declared.name)
            if isinstance(value, Method):
                return value.tuning_move(by, model)
            bounds = declared.metadata.get("bounds")

            def move_part(part: PyTree, by: PyTree) -> PyTree:
                if not is_module(part):
                    return move_within(jnp.asarray(part), by, bounds)
                # A network's weights must be free to change their signs.
                free = bounds or (-math.inf, math.inf)
                move_weight = partial(move_within, bounds=free)
                return unwrapped(jax.tree.map(move_weight, wrapped(part), wrapped(by)))

            return jax.tree.map(move_part, value, by, is_leaf=is_module)

        tuned = filter(_is_tuned, dataclasses.fields(self))
        return dataclasses.replace(self, **{each.name: move(each) for each in tuned})

    def tuning_surrogate(self) -> Self:
        """Return a variant with soft decisions, whose gradient `tune` can follow.

        By default that is the method itself, around the variants of the methods in its fields.
        """
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(self) if _is_tuned(x)}
        soft = {name: x.tuning_surrogate() for name, x in fields.items() if isinstance(x, Method)}
        is_same = all(x is fields[name] for name, x in soft.items())
        return self if is_same else dataclasses.replace(self, **soft)


class Resistant(Method):
    """The base of the built-in methods that resist bad readings."""

    _has_heavy_tails: ClassVar[bool] = True

    def checks_start(self, model: Model) -> bool:
        """Judge the first readings if the start is diffuse."""
        return model.unknown is not None


def _trait(method: Method, name: str, hooks: tuple[str, ...], otherwise: bool) -> bool:
    """Return a trait that describes these hooks, unless a subclass has overridden one since."""
    owner = next(x for x in type(method).__mro__ if {name, *hooks} & vars(x).keys())
    return bool(getattr(method, name)) if name in vars(owner) else otherwise


def shifts_along_gain(method: Method) -> bool:
    """Tell whether the method is known to shift the mean only along Kalman's gain."""
    return _trait(method, "shifts_along_gain", ("correct", "advance_memory"), False)


def is_kalman(method: Method) -> bool:
    """Tell whether the method is Kalman's filter itself."""
    return _trait(method, "_is_plain", ("correct", "advance_memory"), False)


def prepares_from_all_steps(method: Method) -> bool:
    """Tell whether the method's constants may depend on the padding of a model's time axis."""
    return _trait(method, "prepares_from_all_steps", ("prepare_once", "prepare_run"), True)


def has_clipping_error(method: Method) -> bool:
    """Tell whether the method's error is followed as in ``clipping_error.py``."""
    return method._has_clipping_error


def proposal_of(method: Method, memory: PyTree, step: Step) -> Proposal:
    """Return what the inherited ``advance_memory`` would apply."""
    return method._propose(memory, step)


def trusts_start(method: Method) -> bool:
    """Tell whether readings that identify a diffuse start get Kalman's update."""
    return method._trusts_start


def is_built_in(method: Method) -> bool:
    """Tell whether the method's class is one of the library's."""
    return type(method).__module__.startswith("jrobkal.")


def _is_tuned(declared: dataclasses.Field[PyTree]) -> bool:
    metadata = declared.metadata
    return declared.init and not metadata.get("static") and metadata.get("tuned", True)
