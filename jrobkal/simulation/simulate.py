"""Drawing series from a model and a scenario."""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from jrobkal.backend.algebra import dot
from jrobkal.backend.kernel import one_kernel
from jrobkal.data.inputs import count, read_key
from jrobkal.models.base import Model, check_model, shortened
from jrobkal.models.nonlinear import captured
from jrobkal.models.system import System, systems
from jrobkal.numerics.factors import factorize
from jrobkal.numerics.nodes import exportable
from jrobkal.numerics.stacks import map_alike
from jrobkal.numerics.time_axis import PerStep, scan_steps
from jrobkal.numerics.trees import cast, is_traced
from jrobkal.simulation.contamination import Disturbance, Dropout, Outlier, OwnReadings

Scenario = tuple[Outlier, ...]
Outliers: TypeAlias = Outlier | Sequence[Outlier]
"""A scenario: a tuple of outliers, or a single one."""


@exportable
class Simulation(NamedTuple):
    """One simulated series.

    Attributes:
        states: The true states.
        observations: The readings, NaN where dropped.
        ao: Where an outlier hit the reading.
        io: Where one hit the state.
        initial_state: The draw from the prior. An unknown state starts at 0.
    """

    states: Float[Array, "T p"]
    observations: Float[Array, "T q"]
    ao: Bool[Array, " T"]
    io: Bool[Array, " T"]
    initial_state: Float[Array, " p"]


class Draws(NamedTuple):
    """A replicate's standard normals, which all scenarios share, and the key for its outliers."""

    initial: Array
    steps: Array
    key: Array


def read_scenario(scenario: Any, model: Model, key: Array, steps: int) -> Scenario:
    """Read one outlier or a sequence of them, and capture what their functions read now."""
    outliers = (scenario,) if isinstance(scenario, Outlier) else scenario
    is_sequence = isinstance(outliers, tuple | list)
    if not is_sequence or not all(isinstance(each, Outlier) for each in outliers):
        raise ValueError(
            "a scenario must be a tuple of outliers, such as (outliers.additive(0.1, 10),); got "
            f"{scenario!r}"
        )
    for outlier in outliers:
        for name, given in outlier._given_steps().items():
            if not is_traced(given) and (last := np.asarray(given).max(initial=-1)) >= steps:
                raise ValueError(
                    f"{name} reaches step {last}, but the series has {steps} steps; raise steps"
                )
    dtype = jax.dtypes.canonicalize_dtype(model.state_cov.dtype)
    sizes = {"ao": model.obs_dim, "io": model.state_dim}
    return tuple(
        x._captured(key, jax.ShapeDtypeStruct((steps, sizes[x.side]), dtype)) for x in outliers
    )


def read_scenarios(scenarios: Any, model: Model, key: Array, steps: int) -> dict[str, Scenario]:
    """Read a dict of scenarios by name, or a single scenario."""
    named = scenarios if isinstance(scenarios, Mapping) else {"scenario": scenarios}
    if not named:
        raise ValueError("scenarios is empty; the ideal model is {'ideal': ()}")
    return {name: read_scenario(scenario, model, key, steps) for name, scenario in named.items()}


def leaves_gaps(scenario: Scenario) -> bool:
    """Tell whether readings can be missing."""
    # A user's function may return NaN.
    return any(
        isinstance(x, Dropout | OwnReadings) or callable(getattr(x, "draw", None)) for x in scenario
    )


def draw(model: Model, key: Array, steps: int) -> Draws:
    """Return one replicate's randomness."""
    noise_key, outlier_key = jax.random.split(key)
    size = model.state_dim
    width = model.state_dim + model.obs_dim
    normals = jax.random.normal(noise_key, (size + steps * width,), model.state_cov.dtype)
    return Draws(normals[:size], normals[size:].reshape(steps, width), outlier_key)


def draw_replicates(model: Model, key: Array, steps: int, indices: Array) -> Draws:
    """Draw each replicate from its index alone, so that splitting the work changes nothing."""
    return jax.vmap(lambda index: draw(model, jax.random.fold_in(key, index), steps))(indices)


def _keyed(scenario: Scenario, draws: Draws) -> Iterator[tuple[Outlier, Array]]:
    """Pair each outlier with its key, in the order in which they act."""
    seen: Counter[str] = Counter()
    # Dropouts come last, so that a lost reading stays lost.
    for outlier in sorted(scenario, key=lambda each: isinstance(each, Dropout)):
        # Keyed by kind, so that the same outlier falls on the same steps in every scenario.
        kind = outlier._LABEL + outlier.side
        seen[kind] += 1
        label = zlib.crc32(f"{kind}{seen[kind]}".encode()) >> 1
        yield outlier, jax.random.fold_in(draws.key, label)


def _disturbances(model: Model, draws: Draws, scenario: Scenario) -> dict[str, Disturbance]:
    """Return what the scenario does to each of the two equations."""
    sides = {
        "io": Disturbance.none(draws.steps[:, : model.state_dim]),
        "ao": Disturbance.none(draws.steps[:, model.state_dim :]),
    }
    for outlier, key in _keyed(scenario, draws):
        sides[outlier.side] = outlier._apply(sides[outlier.side], key)
    return sides


def _run_model(model: Model, draws: Draws, sides: dict[str, Disturbance]) -> Simulation:
    size = model.state_dim

    def disturbed(mean: Array, noise: Array, by: Disturbance) -> Array:
        return jnp.where(by.forced, by.value, mean + by.scale * noise + by.push)

    def advance(
        state: Array, now: tuple[System, Array, dict[str, Disturbance]]
    ) -> tuple[Array, tuple[Array, Array]]:
        system, normals, by = now
        noise = dot(system.added_noise().factored().square_root(), normals[:size])
        state = disturbed(system.propagate(state)[0], noise, by["io"])
        noise = dot(system.obs_noise.factored().square_root(), normals[size:])
        return state, (state, disturbed(system.observe(state)[0], noise, by["ao"]))

    start = model.initial_mean + dot(factorize(model.initial_cov).square_root(), draws.initial)
    steps = len(draws.steps)
    inputs = systems(model, steps), PerStep(draws.steps), PerStep(sides)
    _, (states, y) = one_kernel(partial(scan_steps, advance, steps=steps, light=True))(
        start, inputs
    )
    return Simulation(states, y, sides["ao"].hit, sides["io"].hit, start)


def _finished(model: Model, draws: Draws, scenario: Scenario, series: Simulation) -> Simulation:
    """Apply the outliers that act on the whole series of readings."""
    states, y, ao = series[:3]
    for outlier, key in _keyed(scenario, draws):
        y, hit = outlier._afterwards(model, y, key, not leaves_gaps(scenario))
        ao |= hit
    # NaN readings alone would pass for gaps, so an invalid outlier spoils the states too.
    valid = jnp.array([True, *(outlier._is_valid(len(y)) for outlier in scenario)]).all()
    states, y = (jnp.where(valid, x, jnp.nan) for x in (states, y))
    return series._replace(states=states, observations=y, ao=ao)


def realize_each(model: Model, scenarios: Sequence[Scenario], draws: Draws) -> Simulation:
    """Return the series that these draws give in each scenario. They share one loop over time."""
    scenarios = cast(scenarios, draws.steps.dtype)
    sides = map_alike(partial(_disturbances, model, draws), scenarios)
    series = jax.vmap(partial(_run_model, model, draws))(sides)
    return map_alike(partial(_finished, model, draws), scenarios, series)


def realize(model: Model, scenario: Scenario, draws: Draws) -> Simulation:
    """Return the series that these draws give in this scenario."""
    return jax.tree.map(lambda x: x[0], realize_each(model, [scenario], draws))


@partial(jax.jit, static_argnames="steps")
def _simulate(model: Model, key: Array, steps: int, scenario: Scenario) -> Simulation:
    model = cast(model, model.state_cov.dtype)
    return realize(model, scenario, draw(model, key, steps))


def simulate(model: Model, key: PRNGKeyArray, steps: int, scenario: Outliers = ()) -> Simulation:
    """Draw one series, in the model's dtype. ``jax.vmap`` over keys gives many.

    A key gives the same ideal noise in every scenario, so scenarios differ only by their outliers.

    Examples:
        >>> scenario = (rk.outliers.spikes(at=3, size=50.0), rk.outliers.shift(at=1, size=10.0))
        >>> series = rk.simulate(rk.local_level(1.0, 1.0), jax.random.key(0), 5, scenario)
        >>> series.ao.tolist()
        [False, False, False, True, False]
    """
    steps = count("steps", steps)
    model = shortened(model, steps)
    check_model(model, steps, "the call asks for")
    key = read_key(key)
    outliers = read_scenario(scenario, model, key, steps)
    return _simulate(captured(model, model.state_cov.dtype), key, steps, outliers)
