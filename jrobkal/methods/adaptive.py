"""Learning each sensor's noise while any method runs.

Each sensor's variance ``V`` has a factor ``s``. After a step with the innovation ``e`` and its
variance ``Δ``:

    s ← s (1 + (s V / Δ) (min(e² / Δ, c²) / κ − 1) / memory),     κ = E min(χ²₁, c²)

The clip keeps single outliers out, and lets a lasting rise in.
"""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jrobkal.backend.algebra import diagonal
from jrobkal.data.inputs import checked, scalar
from jrobkal.methods import parts
from jrobkal.methods.estimate import Belief, Estimate
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Step, with_noise_scale
from jrobkal.models.base import Model
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.gain import inverse_deviations
from jrobkal.numerics.nodes import exportable, field
from jrobkal.numerics.types import Number

_CLIP = 2.5
_TAIL = math.erfc(_CLIP / math.sqrt(2))
_KAPPA = 1 + (_CLIP**2 - 1) * _TAIL - _CLIP * math.sqrt(2 / math.pi) * math.exp(-0.5 * _CLIP**2)
# The factor stays within these bounds, so that a stuck sensor cannot drive it to 0 for good.
_LOWEST = 1e-4
_HIGHEST = 1e12


@exportable
class Memory(NamedTuple):
    """The inner method's memory, and each sensor's factor and last standardized innovation."""

    inner: PyTree
    scale: Array
    last: Array


class Adaptive(Method):
    """What ``adaptive`` returns."""

    method: Method
    memory: Array = field(bounds=(1, math.inf))

    changes_cov: ClassVar[bool] = True
    # It counts the sensors by a factor.
    needs_factors: ClassVar[bool] = True
    smoother: ClassVar[str] = "inner"

    @property
    def delay(self) -> int:
        """The inner method's."""
        return self.method.delay

    def initial_memory(self, prior: Belief) -> Memory:
        """Start at the model's noise."""
        assert prior.factor is not None
        # A prior's factor has room for one more source for each sensor.
        ones = jnp.ones(prior.factor.finite.spare, prior.mean.dtype)
        return Memory(self.method.initial_memory(prior), ones, 0 * ones)

    @property
    def low_weight_marks(self) -> str | None:
        """The inner method's."""
        return self.method.low_weight_marks

    def checks_start(self, model: Model) -> bool:
        """Return the inner method's answer."""
        return self.method.checks_start(model)

    def restart_memory(self, memory: Memory, belief: Belief) -> Memory:
        """Start the inner method again, at the model's noise."""
        inner = self.method.restart_memory(memory.inner, belief)
        return self.initial_memory(belief)._replace(inner=inner)

    @property
    def _has_clipping_error(self) -> bool:
        return self.method._has_clipping_error

    def advance_memory(self, memory: Memory, step: Step) -> tuple[Memory, Estimate]:
        """Step the inner method with the scaled noise, and then learn from its innovation."""
        scaled = with_noise_scale(step.part("method"), memory.scale)
        inner, estimate = self.method.advance_memory(memory.inner, scaled)
        variances = diagonal(estimate.innovation_cov)
        z = jnp.where(step.observed, estimate.innovation, 0) * inverse_deviations(variances)
        excess = jnp.minimum(jnp.abs(z), _CLIP) ** 2 / _KAPPA - 1
        # Large innovations that repeat each other show a jump that is still being followed.
        repeats = (jnp.abs(z) > _CLIP) & (jnp.abs(z - memory.last) < 0.5 * jnp.abs(z))
        share = ratio(diagonal(scaled.model.obs_cov), variances)
        share = jnp.where(step.observed & ~repeats, share, 0)
        scale = jnp.clip(memory.scale * (1 + share * excess / self.memory), _LOWEST, _HIGHEST)
        following = Memory(inner, scale, jnp.where(step.observed, z, memory.last))
        return following, estimate.updated(Estimate(noise_scale=memory.scale))

    def recall_estimate(self, memory: Memory, age: Array | int) -> Estimate:
        """Return the inner method's."""
        return self.method.recall_estimate(memory.inner, age)


def adaptive(method: Method, memory: Number = 50.0) -> Adaptive:
    """Wrap any method, so that each sensor's noise is learned as it runs.

    The result's ``noise_scale`` is the factor on each sensor's variance at each step.

    Args:
        method: Such as ``student()``.
        memory: About how many steps the estimate of the noise rests on; at least 1.

    Examples:
        >>> y = 5 * jax.random.normal(jax.random.key(0), (400,))
        >>> out = rk.filter(rk.adaptive(rk.student()), rk.local_level(0.02, 1.0), y)
        >>> round(float(out.noise_scale[200:].mean()) ** 0.5)
        5
    """
    if not isinstance(method, Method):
        raise ValueError(f"method must be a method such as student(); got {type(method).__name__}")
    if parts.models(method):
        raise ValueError("adaptive goes inside, as in imm(alternatives, adaptive(student()))")
    steps = checked("memory", memory, lambda x: (x >= 1) & (x < math.inf), "finite and at least 1")
    return Adaptive(method, scalar("memory", steps))
