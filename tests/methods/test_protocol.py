"""Methods written as a user would, with public names alone."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2

import jrobkal as rk
from examples import gnss
from tests.support import (
    assert_gradient,
    close,
    default,
    dirty_data,
    every_method,
    random_model,
    textbook_hybrid,
)

pytestmark = pytest.mark.core
KEY, MODEL, Y = jax.random.key(0), random_model(), dirty_data()


class ClipState(rk.Method):
    b: float = rk.field(per_step=True)

    def correct(self, update):
        weight = self.b / jnp.maximum(jnp.linalg.norm(update.shift), self.b)
        return rk.Correction(weight * update.shift, weight)


class ClipNoise(rk.Method):
    b: float

    def prepare_step(self, update):
        seen = jnp.where(update.observed[:, None], update.observation, 0)
        return update.predicted_cov @ seen.T @ jnp.linalg.pinv(seen @ update.predicted_cov @ seen.T)

    def correct(self, update):
        noise = jnp.where(update.observed, update.innovation - update.observation @ update.shift, 0)
        weight = self.b / jnp.maximum(jnp.linalg.norm(noise), self.b)
        return rk.Correction(update.shift + (1 - weight) * update.step_constants @ noise, weight)


class Memory(NamedTuple):
    ao: rk.Belief
    io: rk.Belief
    flags: jax.Array
    issued: jax.Array
    fallback: jax.Array


class Hybrid(rk.Method):
    ao: rk.Method
    io: rk.Method
    window: int = rk.field(default=5, static=True)
    needed: int = rk.field(default=4, static=True)

    @property
    def delay(self):
        return self.window - 1

    def prepare_once(self, model):
        return jnp.asarray(chi2.ppf(0.99, np.maximum(np.arange(model.obs_dim + 1), 1)))

    def initial_memory(self, prior):
        means = jnp.tile(prior.mean, (self.window, 1))
        return Memory(prior, prior, jnp.zeros(self.window, bool), means, means)

    def advance_memory(self, memory, step):
        update = step.part("ao").predict(memory.ao)
        ao, estimate = update.apply(self.ao.correct(update))
        io, _ = self.io.advance_memory(memory.io, step.part("io"))
        flags = jnp.append(
            update.distance**2 > step.run_constants[step.observed.sum()], memory.flags[:-1]
        )
        fallback, switch = jnp.vstack([io.mean, memory.fallback[:-1]]), flags.sum() >= self.needed
        issued = jnp.where(switch, fallback, jnp.vstack([ao.mean, memory.issued[:-1]]))
        following = Memory(rk.Belief(issued[0], ao.factor), io, flags & ~switch, issued, fallback)
        return following, dataclasses.replace(estimate, mean=issued[0])

    def recall_estimate(self, memory, age):
        return rk.Estimate(mean=memory.issued[age])


@pytest.mark.parametrize(
    "parts", [(ClipState(1.0), ClipNoise(1.5)), (rk.rls_ao(1.0), rk.rls_io(1.5))]
)
def test_a_user_can_write_the_papers_hybrid(parts):
    final, provisional, _ = textbook_hybrid(MODEL, Y, 1.0, 1.5, 5, 4)
    out = rk.filter(Hybrid(*parts), MODEL, Y)
    close(out.mean, final)
    close(out.provisional_mean, provisional)


@pytest.mark.slow
def test_the_users_hybrid_works_with_the_other_verbs():
    own, built_in = (
        Hybrid(ClipState(np.ones(40)), ClipNoise(1.5)),
        rk.rls_ioao(rk.rls_ao(1.0), rk.rls_io(1.5)),
    )
    expected, state = rk.filter(built_in, MODEL, Y).mean, rk.init(own, MODEL)
    for reading in Y:
        state, out = rk.step(own, MODEL, state, reading)
    close(out.revised.mean, expected[-5:])
    close(rk.filter_batch(own, MODEL, np.stack([Y, Y[::-1]])).mean[0], expected)
    close(rk.smooth(own, MODEL, Y).mean, rk.smooth(built_in, MODEL, Y).mean)
    close(rk.forecast(own, MODEL, Y, 2).mean[0], MODEL.transition @ expected[-1])
    with pytest.raises(ValueError, match="b has shape"):
        rk.filter(own, MODEL, Y[:5])


@pytest.mark.slow
def test_tune_respects_what_fields_declare():
    class Damped(rk.Method):
        share: float = rk.field(bounds=(0.1, 0.6))
        offset: float = rk.field(bounds=(-np.inf, np.inf))
        scale: float = rk.field(tuned=False)

        def correct(self, update):
            return rk.Correction(self.scale * self.share * update.shift + self.offset + 0.5)

    tuned = rk.tune(
        Damped(0.2, 0.3, 1.0), rk.paper.model(), {"": ()}, KEY, steps=30, replicates=300
    ).method
    assert 0.59 < tuned.share <= 0.6
    close(tuned.offset, -0.5, 0.05)
    assert tuned.scale == 1


class Weighted(rk.Method):
    weight: jax.Array
    changes_cov = True

    def correct(self, update):
        return update.downweighted(self.weight)


def with_noise(obs_cov, model=MODEL):
    return dataclasses.replace(model, obs_cov=jnp.asarray(obs_cov))


def assert_same_estimates(actual, expected):
    close(actual.mean, expected.mean)
    close(actual.cov, expected.cov)


def test_downweighted_takes_a_python_number():
    class Half(rk.Method):
        changes_cov = True

        def correct(self, update):
            return update.downweighted(0.5)

    assert_same_estimates(
        rk.filter(Half(), MODEL, Y), rk.filter(rk.kalman(), with_noise(2 * MODEL.obs_cov), Y)
    )


@pytest.mark.parametrize("weights", [[1.0, 1.0], [0.3, 0.3], [0.2, 0.9], [4.0, 1e-3]])
def test_a_weight_for_each_coordinate_with_correlated_noise(weights):
    out, means = (
        rk.filter(Weighted(np.array(weights)), MODEL, Y),
        np.add.outer(weights, weights) / 2,
    )
    assert_same_estimates(out, rk.filter(rk.kalman(), with_noise(MODEL.obs_cov / means), Y))
    close(out.obs_weight, np.isfinite(Y) * weights)


@pytest.mark.parametrize("vanishing", [0.0, 1e-14, 1e-300])
def test_a_vanishing_weight_means_missing(vanishing):
    out = rk.filter(Weighted(np.array([vanishing, 1.0])), MODEL, Y)
    assert_same_estimates(out, rk.filter(rk.kalman(), MODEL, Y * [np.nan, 1]))


@pytest.mark.slow
def test_the_gradient_in_the_weights():
    assert_gradient(
        lambda weights: (rk.filter(Weighted(weights), MODEL, Y).mean ** 2).mean(), [0.4, 0.4]
    )


def test_mistakes_in_a_method_are_named():
    with pytest.raises(ValueError, match="one for each coordinate"):
        rk.filter(Weighted(np.ones(3)), MODEL, Y)
    with pytest.raises(ValueError, match="low < high"):
        rk.field(bounds=(1, 0))


def test_update_shows_its_matrices():
    class Textbook(rk.Method):
        def correct(self, update):
            z, p = update.observation, update.predicted_cov
            # Each of the two forms of Δ gives half of the correction.
            covs = z @ p @ z.T + update.obs_cov, update.innovation_cov
            return rk.Correction(
                sum(p @ z.T @ jnp.linalg.solve(cov, update.innovation) / 2 for cov in covs)
            )

    y = dirty_data(gaps=False)
    close(rk.filter(Textbook(), MODEL, y).mean, rk.filter(rk.kalman(), MODEL, y).mean)


@every_method
def test_obs_weight(name):
    out = rk.filter(default(name), MODEL, Y)
    trusted = np.where(out.switched, 1, out.weight) if name == "rls_ioao" else out.weight
    seen, each = np.isfinite(Y), np.asarray(out.obs_weight)
    close(each[~seen], 0)
    if name == "switching":
        assert (np.asarray(trusted) <= np.where(seen, each, 1).min(1) + 1e-12).all()
    elif name in ("wolf", "student", "adaptive", "gate", "acm"):
        close(each.sum(1), trusted * seen.sum(1).astype(float))
    else:
        close(each, seen * (1 if name == "rls_io" else np.asarray(trusted)[:, None]))
    added = {*out.to_frame(include="obs_weight")} - {*out.to_frame()}
    assert added == {"obs_weight_0", "obs_weight_1"}


def test_one_sided_weights_beat_kalman_on_reflected_signals():
    random, steps, satellites = np.random.default_rng(0), 300, 10
    time = 0.2 * np.arange(steps)
    truth = np.column_stack([5 * time, 0 * time, 0 * time])
    direction = np.tile(random.normal(size=(satellites, 3)), (steps, 1, 1))
    direction[..., 2] = np.abs(direction[..., 2])
    direction /= np.linalg.norm(direction, axis=2, keepdims=True)
    late = np.repeat(
        (random.random((6, satellites)) < 0.3) * random.exponential(80, (6, satellites)), 50, axis=0
    )
    ranges = (
        1e3
        + 2 * time[:, None]
        - np.einsum("tqi,ti->tq", direction, truth)
        + random.normal(0, 5, late.shape)
    )
    drive = {
        "time": time,
        "speed": 5 + 0 * time,
        "turn_rate": 0 * time,
        "direction": direction,
        "truth": truth,
    }
    drive |= {"glonass": np.arange(satellites) < 3, "range_residual": ranges + late}
    oracle = gnss.horizontal_rmse(
        rk.kalman(), drive | {"range_residual": np.where(late > 10, np.nan, ranges + late)}
    )
    robust = gnss.horizontal_rmse(gnss.LateSignals(), drive)
    assert robust < min(gnss.horizontal_rmse(rk.kalman(), drive) / 3, 2 * oracle)
