"""Models whose only free parameters are variances, as those of most ready-made models are.

The backward pass gives their exact score, so nothing need be differentiated (Koopman and Shephard
1992, Exact score for time series models in state space form):

    ∂ᵢ log L = ½ Σ tr((r r' − N) ∂ᵢQ) + ½ Σ tr((u u' − D) ∂ᵢV)

The information is the average information of Gilmour, Thompson and Cullis (1995). With ``wᵢ`` the
standardized innovations of the series that the disturbances ``∂ᵢQ r`` and ``∂ᵢV u`` produce, it is
``½ wᵢ' wⱼ``.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jrobkal.backend.algebra import dot, matmul
from jrobkal.backend.host import array_namespace, compiled_for_host, on_host, padded
from jrobkal.backend.kernel import one_kernel
from jrobkal.backend.lengths import lengthened
from jrobkal.models.base import lengthened_model
from jrobkal.models.linear import LinearModel, with_idle_states
from jrobkal.numerics.arithmetic import ratio
from jrobkal.numerics.nodes import Node, field
from jrobkal.numerics.time_axis import PerStep, scan_steps
from jrobkal.search.scores import Passes

_COVARIANCES = ("state_cov", "obs_cov", "initial_cov")
# The slopes are padded to a multiple of this number, so that similar models share compiled code.
_GRAIN = 4


class LinearInVariances(Node):
    """The model whose covariances are those of ``base``, plus the ``slopes`` times the variances.

    Each slope has a last axis for the entries ``free`` of the parameter vector.
    """

    base: LinearModel
    slopes: dict[str, Array]
    free: tuple[int, ...] = field(static=True)

    @staticmethod
    def through(models: list[Any], free: tuple[int, ...]) -> "LinearInVariances":
        """Build it from the model with no free variance, and those with one of them at 1."""
        models = on_host(models)
        xp = array_namespace(*jax.tree.leaves(models))
        slopes = {}
        for name in _COVARIANCES:
            zero, *ones = (xp.asarray(getattr(model, name)) for model in models)
            stacked = xp.stack([one - zero for one in ones], -1)
            slopes[name] = padded(stacked, 0, -len(free) % _GRAIN, -1)
        return LinearInVariances(models[0], slopes, free)

    def __call__(self, values: Array) -> LinearModel:
        """Return the model with these parameters."""
        variances = padded(values[np.array(self.free)], 0, -len(self.free) % _GRAIN)
        covs: dict[str, Any] = {
            name: getattr(self.base, name) + matmul(slope, variances)
            for name, slope in self.slopes.items()
        }
        return dataclasses.replace(self.base, **covs)

    def resized(self, steps: int, states: int) -> "LinearInVariances":
        """Pad the time axes to ``steps``, and the states to at least ``states``."""
        more = max(states - self.base.state_dim, 0)
        slopes = {}
        for name, slope in self.slopes.items():
            if name != "obs_cov":
                slope = padded(padded(slope, 0, more, -2), 0, more, -3)
            slopes[name] = lengthened(slope[:steps], steps) if slope.ndim == 4 else slope
        base = with_idle_states(lengthened_model(self.base, steps), states)
        return LinearInVariances(base, slopes, self.free)


@compiled_for_host
def _white_innovations(
    transition: Array, passes: Passes, pushes: Array, errors: Array
) -> tuple[Array, Array]:
    """Filter the series that these disturbances of the states and of the readings produce.

    The gains are those of ``passes``. The second result is the series' share in the start.
    """
    filtered, start, _ = passes.forward

    def step(error: Array, now: tuple[Any, ...]) -> tuple[Array, Array]:
        matrix, push, noise, observation, gain, whiten = now
        error = dot(transition if matrix is None else matrix, error) + push
        innovation = dot(observation, error) + noise
        return error - dot(gain, innovation), dot(whiten, innovation)

    varying = transition if transition.ndim == 3 else None
    steps = varying, pushes, errors, filtered.observation, filtered.gain, filtered.whiten
    loop = partial(scan_steps, step, steps=len(pushes))
    _, white = one_kernel(loop)(jnp.zeros_like(pushes[0]), PerStep(steps))
    white = white.reshape(-1, pushes.shape[-1])
    of_start = jax.vmap(dot)(filtered.whiten, filtered.innovation).reshape(len(white), -1)
    shares = matmul(matmul(white.T, of_start), start.cov.square_root())
    return white, shares


def score_and_information(model: LinearInVariances, passes: Passes, units: Array) -> Any:
    """Return one series' score and information, with each variance measured in its unit."""
    xp = array_namespace(passes.mean)
    base = model.base
    start = passes.forward.start
    count = len(units)
    units = padded(units, 0, -count % _GRAIN)
    slopes = {name: x * xp.broadcast_to(units, x.shape) for name, x in model.slopes.items()}
    # What enters the state at step 0 is the prior, moved on if it describes an earlier step.
    first = slopes["initial_cov"]
    if base.predict_first:
        transition = base.transition.reshape(-1, *first.shape[:2])[0]
        moved = matmul(matmul(transition, xp.moveaxis(first, 2, 0)), transition.T)
        first = xp.moveaxis(moved, 0, 2) + slopes["state_cov"].reshape(-1, *first.shape)[0]

    def moments(columns: Array, information: Array, slope: Array) -> tuple[Array, Array, Array]:
        """Return the disturbances, and the two traces of the score."""
        steps, size, width = columns.shape
        score = matmul(columns.reshape(-1, width), start.estimate).reshape(steps, size)
        loadings = matmul(columns.reshape(-1, width), start.cov.basis)
        loadings = loadings.reshape(steps, size, len(start.cov.weights))
        weighted = loadings * start.cov.weights[None, None]
        if slope.ndim == 4:
            pushes = (slope * score[:, None, :, None]).sum(2)
            information = information - matmul(weighted, loadings.mT)
        else:
            pushes = matmul(score, slope.swapaxes(0, 1).reshape(size, -1))
            pushes = pushes.reshape(steps, size, slope.shape[-1])
            rows = (x.swapaxes(0, 1).reshape(size, -1) for x in (weighted, loadings))
            information = information.sum(0) - matmul(next(rows), next(rows).T)
        pushes_by_row = pushes.reshape(-1, len(units))
        expected = matmul(information.reshape(-1), slope.reshape(-1, len(units)))
        return pushes, matmul(score.reshape(-1), pushes_by_row), expected

    r, n = passes.back.predicted
    later = slopes["state_cov"][1:] if slopes["state_cov"].ndim == 4 else slopes["state_cov"]
    pushes, observed, expected = zip(
        moments(r[:1], n[:1], first),
        moments(r[1:], n[1:], later),
        moments(passes.back.score, passes.back.information, slopes["obs_cov"]),
        strict=True,
    )
    white, shares = _white_innovations(base.transition, passes, xp.vstack(pushes[:2]), pushes[2])
    information = 0.5 * (matmul(white.T, white) - matmul(shares, shares.T))
    return (
        xp.stack(observed).sum(0)[:count],
        xp.stack(expected).sum(0)[:count],
        information[:count, :count],
    )


def rescaled_information(
    observed: Array, expected: Array, information: Array
) -> tuple[Array, Array]:
    """Return the score, and the average information on the scale of its expectation.

    Far from the maximum the two differ, and steps with the former would only double a variance.
    """
    xp = array_namespace(observed)
    factors = xp.sqrt(xp.clip(ratio(expected, observed), 1e-8, 1e8))
    return 0.5 * (observed - expected), information * factors[:, None] * factors[None]
