"""The interacting multiple model filter of Blom and Bar-Shalom (1988).

Each regime ``j`` runs the inner method under its own model, which gives the density ``L_j`` of the
reading. With the chance ``Π_ij`` of going from regime ``i`` to ``j``:

    μ_j ∝ μ⁻_j L_j,     then for the next step     μ⁻_j = Σ_i μ_i Π_ij

Regime ``j`` begins that step with the moments of the mixture whose weights are ``μ_i Π_ij / μ⁻_j``.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jrobkal.data.inputs import checked, probability
from jrobkal.methods.estimate import Belief, Estimate
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Step
from jrobkal.methods.student import student
from jrobkal.models.base import Model, reading_difference, unwrapped_near
from jrobkal.models.linear import LinearModel
from jrobkal.numerics.mixtures import average, moments
from jrobkal.numerics.nodes import field
from jrobkal.numerics.stacks import map_alike
from jrobkal.numerics.types import Matrix

# The fields of the inner method's estimate that are averaged over the regimes.
_AVERAGED = ("obs_weight", "ao_probability", "io_probability", "noise_scale")


def _with_belief(method: Method, memory: PyTree, belief: Belief) -> PyTree:
    """Replace the belief in the method's memory, and keep what else it has learned if possible."""
    nodes, structure = jax.tree.flatten(memory, lambda node: isinstance(node, Belief))
    if sum(isinstance(node, Belief) for node in nodes) != 1:
        return method.restart_memory(memory, belief)
    return jax.tree.unflatten(structure, [belief if isinstance(x, Belief) else x for x in nodes])


def _mixture(step: Step, before: Array, after: Array, each: Estimate) -> Estimate:
    """Return the results of the mixture, given the regimes' probabilities around the reading."""

    def of_states(weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
        return moments(weights, unwrapped_near(step.model, means, means[:1]), covs)

    mean, cov = of_states(after, each.mean, each.cov)
    predicted_mean, predicted_cov = of_states(before, each.predicted_mean, each.predicted_cov)
    expected = each.predicted_obs_mean
    apart = reading_difference(step.model, expected, expected[:1])
    shift, innovation_cov = moments(before, apart, each.innovation_cov)
    innovation = average(before, jnp.where(step.observed[None], each.innovation, 0))
    averaged = {name: getattr(each, name) for name in _AVERAGED}
    return Estimate(
        mean=mean,
        cov=cov,
        predicted_mean=predicted_mean,
        predicted_cov=predicted_cov,
        predicted_obs_mean=expected[0] + shift,
        innovation=jnp.where(step.observed, innovation, jnp.nan),
        innovation_cov=innovation_cov,
        # In this form the weight is exactly 1 if it is in each regime.
        weight=1 - average(after, 1 - each.weight),
        identified=each.identified.all(),
        regime_probability=after,
        **jax.tree.map(lambda x: average(after, x), averaged),
    )


class Imm(Method):
    """What ``imm`` returns."""

    alternatives: tuple[Model, ...] = field(tuned=False)
    method: Method = field()
    stay: Array = field(bounds=(0, 1))

    changes_cov: ClassVar[bool] = True
    smoother: ClassVar[str] = "regimes"

    def check_model(self, model: Model) -> None:
        """Raise if a nonlinear regime would have no estimate to be linearized at."""
        is_linear = all(isinstance(each, LinearModel) for each in self.alternatives)
        if model.unknown is not None and not is_linear:
            raise ValueError("imm has a nonlinear regime, so give the verb's model an initial_cov")

    def _transitions(self) -> Array:
        """Return ``Π``."""
        if self.stay.ndim:
            return self.stay / self.stay.sum(1, keepdims=True)
        others = len(self.alternatives)
        return jnp.where(jnp.eye(others + 1, dtype=bool), self.stay, (1 - self.stay) / others)

    def joint(self, probabilities: Array) -> Array:
        """Return ``μ_i Π_ij``. A floor keeps a regime that is ruled out from dividing by 0."""
        floor = jnp.finfo(probabilities.dtype).eps ** 2
        own = jnp.eye(len(probabilities), dtype=probabilities.dtype)
        return probabilities[:, None] * self._transitions() + floor * own

    def initial_memory(self, prior: Belief) -> tuple[PyTree, Array]:
        """Return each regime's memory, and ``μ⁻``. All start from the prior, and equally likely."""
        count = len(self.alternatives) + 1
        memories = jax.vmap(lambda: self.method.initial_memory(prior), axis_size=count)()
        return memories, self.joint(jnp.full(count, 1 / count, prior.mean.dtype)).sum(0)

    def checks_start(self, model: Model) -> bool:
        """Return the inner method's answer."""
        return self.method.checks_start(model)

    def advance_memory(self, memory: tuple[PyTree, Array], step: Step) -> tuple[PyTree, Estimate]:
        """Return the next memory and the mixture's results."""
        return self.advance_regimes(memory, step)[:2]

    def advance_regimes(
        self, memory: tuple[PyTree, Array], step: Step
    ) -> tuple[PyTree, Estimate, Belief]:
        """Step each regime, weigh them by the reading, and mix them for the next step.

        The regimes' beliefs before the mixing are returned too.
        """
        memories, before = memory

        def in_regime(model: Model, memory: PyTree) -> tuple[PyTree, Estimate]:
            return self.method.advance_memory(memory, step.part("method", model))

        memories, each = map_alike(in_regime, [step.model, *self.alternatives], memories)
        if each.belief is None or each.predicted_obs_mean is None:
            raise ValueError("imm needs a method that returns the Estimate of Update.apply")
        # A reading that is impossible in every regime tells nothing about them.
        densities = jnp.where(jnp.isneginf(each.log_likelihood).all(), 0, each.log_likelihood)
        after = jax.nn.softmax(jnp.log(before) + (densities - densities.max()))
        log_likelihood = jax.nn.logsumexp(jnp.log(before) + each.log_likelihood)

        def mixed(memory: PyTree, own: Belief, weights: Array) -> PyTree:
            near = each.belief._replace(mean=unwrapped_near(step.model, each.mean, own.mean[None]))
            return _with_belief(self.method, memory, own.mixed(near, weights / weights.sum()))

        joint = self.joint(after)
        following = jax.vmap(mixed)(memories, each.belief, joint.T), joint.sum(0)
        estimate = _mixture(step, before, after, each)
        return following, dataclasses.replace(estimate, log_likelihood=log_likelihood), each.belief

    def tuning_move(self, moves: Self, model: Model) -> Self:
        """Keep the rows of a matrix ``stay`` summing to 1."""
        moved = super().tuning_move(moves, model)
        return dataclasses.replace(moved, stay=moved._transitions()) if self.stay.ndim else moved


def imm(
    alternatives: Model | Sequence[Model], method: Method | None = None, *, stay: Matrix = 0.95
) -> Imm:
    """Build the interacting multiple model filter, for a system that switches between regimes.

    The verb's model is regime 0, and its prior serves them all. The result is the regimes'
    mixture, with their ``regime_probability``. `smooth` and `sample` go back over the regimes too.

    Args:
        alternatives: The models of the other regimes, with the same states and readings.
        method: What runs in each regime: any method without a delay. By default ``student()``,
            whose robust density keeps a bad reading from choosing the regime.
        stay: The probability that a regime lasts one more step; the others share the rest. Or a
            ``(K, K)`` matrix, whose row ``i`` has the probabilities of going on from regime ``i``.

    Examples:
        >>> calm, wild = rk.local_level(0.01, 1.0), rk.local_level(25.0, 1.0)
        >>> out = rk.filter(rk.imm([wild]), calm, [0.0] * 9 + [5.0, -4.0, 6.0])
        >>> out.regime_probability[[8, 11], 1].round().tolist()
        [0.0, 1.0]
    """
    models = tuple(alternatives) if isinstance(alternatives, Sequence) else (alternatives,)
    if not models or not all(isinstance(model, Model) for model in models):
        raise ValueError("alternatives must be a list of one or more models, beside the verb's own")
    method = student() if method is None else method
    if not isinstance(method, Method) or method.delay:
        raise ValueError("method must be a method without a delay, such as student()")
    chances = probability("stay", stay)
    count = len(models) + 1
    if chances.shape not in ((), (count, count)):
        raise ValueError(
            f"stay has shape {chances.shape}; give a number, or ({count}, {count}) for the verb's "
            "model and the alternatives"
        )
    if chances.ndim:
        rule = "a matrix whose rows sum to 1"
        chances = checked("stay", chances, lambda x: np.all(abs(x.sum(1) - 1) < 1e-4), rule)
    return Imm(models, method, chances)
