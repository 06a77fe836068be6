"""The steady state of the covariance recursion."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jrobkal.backend import loops
from jrobkal.backend.algebra import diagonal, dot, solve
from jrobkal.models.base import Model, check_model, varying
from jrobkal.models.linear import LinearModel, is_time_invariant
from jrobkal.numerics import kalman
from jrobkal.numerics.arithmetic import gram, ratio, root, sandwich, symmetrize
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.factors import factorize
from jrobkal.numerics.kalman import CovarianceStep
from jrobkal.numerics.nodes import exportable
from jrobkal.numerics.trees import is_traced


@exportable
class SteadyState(NamedTuple):
    """The limits of ``filter``'s covariances on complete data, and the gain."""

    predicted_cov: Float[Array, "p p"]
    cov: Float[Array, "p p"]
    innovation_cov: Float[Array, "q q"]
    gain: Float[Array, "p q"]


def _updated(predicted_cov: Array, observation: Array, obs_cov: Array) -> CovarianceStep:
    predicted = Covariance(factorize(predicted_cov, strict=False))
    noise = factorize(obs_cov)
    observed = jnp.ones(len(obs_cov), bool)
    gain, filtered = kalman.update(predicted, observation, noise, observed)
    kappa = jnp.zeros((), obs_cov.dtype)
    return CovarianceStep(predicted, observation, obs_cov, noise, observed, gain, filtered, kappa)


def _doublings(matrix: Array) -> int:
    """Return how often to double. With more, rounding could make growth look like a limit."""
    return jnp.finfo(matrix.dtype).nmant - 2


def stationary_cov(transition: Array, noise_cov: Array) -> Array:
    """Return the solution of ``P = F P F' + Q``, by doubling the number of steps summed."""

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, cov = carry
        # A mode that neither decays nor receives noise must not give inf times 0.
        return jnp.clip(dot(power, power), -1e15, 1e15), cov + sandwich(power, cov)

    return loops.fori_loop(0, _doublings(transition), double, (transition, noise_cov))[1]


def explodes(transition: Array, rate: float = 1e-3) -> Array:
    """Tell whether the powers of the matrix grow by more than ``rate`` in each step."""

    def square(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, growth = carry
        size = jnp.abs(power).max()
        power = ratio(power, size)
        return dot(power, power), growth + jnp.log(size) / (1 << i).astype(size.dtype)

    start = lax.stop_gradient(transition), jnp.zeros((), transition.dtype)
    _, growth = loops.fori_loop(0, 24, square, start)
    return growth > rate


def _double(closed: Array, information: Array, change: Array, base: Array) -> Array:
    """Find the recursion's limit from ``base``, by the structure-preserving doubling algorithm.

    It works on the distance from ``base``, so it never inverts ``V``, which may be singular.
    """
    size = len(base)
    eps = jnp.finfo(base.dtype).eps
    # Each state is measured in its own deviations, or the solver's pivots would depend on units.
    deviations = jnp.where(diagonal(base) > 0, root(diagonal(base)), 1)
    units = jnp.outer(deviations, deviations)
    closed = closed * deviations[None] / deviations[:, None]
    information = information * units
    change = change / units
    base = base / units

    def double(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        i, closed, information, change, _ = carry
        coupling = jnp.eye(size, dtype=base.dtype) + dot(change, information)
        forward, spread = jnp.hsplit(solve(coupling, jnp.hstack([closed, change])), 2)
        increment = sandwich(closed, spread)
        information = information + symmetrize(dot(closed.T, dot(information, forward)))
        converged = jnp.all(jnp.abs(diagonal(increment)) <= eps * jnp.abs(diagonal(base + change)))
        converged &= i >= size.bit_length()
        return i + 1, dot(closed, forward), information, change + increment, converged

    start: tuple[Array, ...] = jnp.int32(0), closed, information, change, jnp.array(False)
    *_, change, converged = loops.while_loop(
        lambda carry: ~carry[-1] & (carry[0] < _doublings(base)), double, start
    )
    return jnp.where(converged, (base + change) * units, jnp.nan)


@jax.jit
def _search(transition: Array, observation: Array, state_cov: Array, obs_cov: Array) -> Array:
    size = len(transition)
    eps = jnp.finfo(transition.dtype).eps
    # A few ordinary steps let the state noise reach every reading. Then: double, check, and if
    # an explosive state was left at zero variance, start again from a wide covariance.
    warm_up = size + 1

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, cov, _ = carry
        covariances = _updated(cov, observation, obs_cov)
        following = covariances.filtered.finite.mapped(transition).dense() + state_cov
        closed = transition - dot(dot(transition, covariances.gain.matrix), observation)

        def leap() -> tuple[Array, Array]:
            information = gram(dot(covariances.gain.whiten, observation).T)
            return _double(closed, information, following - cov, cov), jnp.array(False)

        def check() -> tuple[Array, Array]:
            rounding = 1e3 * eps * (diagonal(cov) + eps * jnp.trace(cov))
            fixed = jnp.abs(diagonal(following - cov)) <= rounding
            found = jnp.all(fixed) & ~explodes(closed)
            wide = (jnp.trace(state_cov) + jnp.trace(obs_cov)) * jnp.eye(size, dtype=cov.dtype)
            return jnp.where(found, following, wide), found

        phase = turn % (warm_up + 2)
        later = partial(loops.cond, phase == warm_up, leap, check)
        cov, found = loops.cond(phase < warm_up, lambda: (following, jnp.array(False)), later)
        return turn + 1, cov, found

    start = jnp.int32(0), state_cov, jnp.array(False)
    _, cov, found = loops.while_loop(
        lambda carry: ~carry[2] & (carry[0] < 2 * (warm_up + 2)), advance, start
    )
    return jnp.where(found & ~jnp.isnan(factorize(state_cov).weights[0]), cov, jnp.nan)


@jax.custom_jvp
def _riccati(transition: Array, observation: Array, state_cov: Array, obs_cov: Array) -> Array:
    """Return the limit of the predicted covariance, or NaN if there is none."""
    return _search(transition, observation, state_cov, obs_cov)


@_riccati.defjvp
def _riccati_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    limit = _riccati(*primals)
    exists = ~jnp.isnan(limit[0, 0])
    cov = jnp.where(exists, limit, 0)
    gain = jnp.where(exists, _updated(cov, primals[1], primals[3]).gain.matrix, 0)

    # The gain is optimal, so its own change has no first-order effect.
    def following(
        transition: Array, observation: Array, state_cov: Array, obs_cov: Array
    ) -> tuple[Array, Array]:
        closed = transition - dot(dot(transition, gain), observation)
        from_readings = sandwich(dot(transition, gain), obs_cov)
        return sandwich(closed, cov) + from_readings + state_cov, closed

    _, push, closed = jax.jvp(following, primals, tangents, has_aux=True)
    # The sum is linear in the push. Taking it as a derivative gives JAX a form that it can
    # transpose.
    summed = partial(stationary_cov, jnp.where(exists, closed, 0))
    return limit, jax.jvp(summed, (jnp.zeros_like(cov),), (push,))[1]


def steady_covariances(
    transition: Array, observation: Array, state_cov: Array, obs_cov: Array
) -> tuple[CovarianceStep, Array]:
    """Return the steady step and whether it exists.

    If not, a harmless stand-in keeps gradients finite.
    """
    cov = _riccati(transition, observation, state_cov, obs_cov)
    exists = ~jnp.isnan(cov[0, 0])
    cov = jnp.where(exists, cov, jnp.eye(len(cov), dtype=cov.dtype))
    return _updated(cov, observation, obs_cov), exists


def require_time_invariant(model: Model, remedy: str) -> LinearModel:
    """Return the model, if it can have a steady state at all."""
    check_model(model)
    if not isinstance(model, LinearModel):
        raise ValueError(
            "model is nonlinear, so it has no steady state; linearize it with linear_model"
        )
    if not is_time_invariant(model):
        raise ValueError(
            f"model has no steady state, since its {next(iter(varying(model)))} varies in time; "
            f"{remedy}"
        )
    return model


def require_steady(exists: Array, remedy: str) -> None:
    """Raise if the search for a steady state is known to have failed."""
    if not is_traced(exists) and not exists:
        raise ValueError(
            "model has no steady state: a state that does not decay is never observed, so its "
            f"variance grows without bound. Observe or drop that state, or {remedy}"
        )


@jax.jit
def _steady_state(model: LinearModel) -> tuple[SteadyState, Array]:
    covariances, exists = steady_covariances(
        model.transition, model.observation, model.state_cov, model.obs_cov
    )
    predicted = covariances.predicted.finite.dense()
    filtered = covariances.filtered.finite.dense()
    state = SteadyState(predicted, filtered, covariances.innovation_cov(), covariances.gain.matrix)
    return jax.tree.map(lambda x: x * jnp.where(exists, 1, jnp.nan), state), exists


def steady_state(model: Model) -> SteadyState:
    """Find the covariances and gain that Kalman's filter settles to. They are differentiable.

    Examples:
        >>> round(float(rk.steady_state(rk.local_level(1.0, 1.0)).cov[0, 0]), 3)
        0.618
    """
    remedy = "read each step's covariances from filter"
    state, exists = _steady_state(require_time_invariant(model, remedy))
    require_steady(exists, remedy)
    return state
