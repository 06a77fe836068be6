"""The exact diffuse start of a whole series, by augmentation.

This is de Jong (1991), The diffuse Kalman filter. The forward pass runs as if the diffuse states
``δ`` were known. Beside the mean it carries a column for each of them, which says how the mean
depends on it. The innovations are then linear in ``δ``, and least squares finds ``δ`` from all
steps at once. Nothing is decided step by step, so a start that the first readings barely identify
costs no digits. A very wide prior is handled in the same way, as one more reading of ``δ``.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend import loops
from jrobkal.backend.algebra import diagonal, dot, ldl, matmul, total
from jrobkal.backend.host import array_namespace, compiled_for_host
from jrobkal.inference.backward import Filtered, Smoothed
from jrobkal.inference.forward import forward_pass
from jrobkal.inference.results import SmoothResult
from jrobkal.methods.estimate import Belief, Estimate, record_of, with_record
from jrobkal.methods.protocol import Method
from jrobkal.methods.step import Step, system_of
from jrobkal.methods.update import Correction, covariances_of
from jrobkal.models.base import Model
from jrobkal.models.by_step import all_matrices
from jrobkal.models.linear import LinearModel
from jrobkal.models.system import Jump
from jrobkal.numerics.arithmetic import cancellation_limit, gram, ratio, root, zeroed
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.factors import Factor, regress_rows
from jrobkal.numerics.matrices import Matrix

# The backward pass subtracts a diffuse state's finite variance again, so smoothing keeps it small.
_SLIGHT = 1e-4
# A prior counts as wide if it has this many times a state's typical variance.
_WIDE = 100.0


class Start(NamedTuple):
    """The estimated start.

    Attributes:
        estimate: The vector ``(1, δ)``.
        cov: Its covariance, without the infinite part.
        diffuse: For each column of that factor that the readings do not identify, the variance to
            show: that of its wide prior, or else the stand-in for an infinite one. The rest are 0.
        log_likelihood: The exact diffuse log-likelihood of the series.
    """

    estimate: Array
    cov: Factor
    diffuse: Array
    log_likelihood: Array

    @property
    def is_diffuse(self) -> Array:
        """Which columns of ``cov`` the readings do not identify."""
        return self.diffuse > 0

    def moments(self, given_start: Smoothed) -> tuple[Array, Array]:
        """Return a state's mean and finite covariance, from those given ``δ``."""
        mean = total(given_start.mean * self.estimate[None])
        cov = given_start.cov.dense()
        if len(self.estimate) == 1:
            return mean, cov
        return mean, cov + self.cov.mapped(given_start.mean).dense()


class Augmented(NamedTuple):
    """The forward pass of a whole series, its start, and whether the pass kept its digits."""

    filtered: Filtered
    start: Start
    accurate: Array


class _AugmentedKalman(Method):
    """Kalman's filter, which also moves the ``columns`` that say how its mean depends on ``δ``."""

    columns: Array
    tilts: Array | None

    def initial_memory(self, prior: Belief) -> tuple[Belief, Array]:
        return prior, self.columns

    def advance_memory(self, memory: Any, step: Step) -> tuple[Any, Estimate]:
        last, columns = memory
        update = step.predict(last)
        covariances = covariances_of(update)
        shift = update.shift
        if self.tilts is not None:
            shift += dot(covariances.filtered.finite.dense(), self.tilts[step.index])
        belief, estimate = update.apply(Correction(shift))
        observation = jnp.where(step.observed[:, None], update.observation, 0)
        errors = update.innovation[:, None]
        if columns.size:
            columns = system_of(step).propagate(last.mean)[1].times(columns)
            seen = dot(observation, columns)
            columns -= dot(update.gain, seen)
            errors = jnp.hstack([errors, -seen])
        record = Filtered(
            mean=jnp.hstack([belief.mean[:, None], columns]),
            cov=covariances.filtered,
            kappa=covariances.kappa,
            innovation=errors,
            innovation_cov=covariances.innovation_cov(),
            whiten=covariances.gain.whiten,
            gain=update.gain,
            observation=observation,
            log_scale=covariances.gain.log_scale,
        )
        return (belief, columns), with_record(estimate, record)


def fresh_noise(transition: Array, observation: Array, state_cov: Array, obs_cov: Array) -> Array:
    """Return the variance that each reading has when the previous state is known.

    All matrices have a time axis, as ``all_matrices`` gives them.
    """
    xp = array_namespace(transition, observation, state_cov, obs_cov)

    def seen_through(rows: Array) -> Array:
        variances = (matmul(rows, state_cov) * rows).sum(2)
        # A constraint that the noise respects sees only its rounding error.
        terms = (rows * rows * state_cov.diagonal(0, 1, 2)[:, None]).sum(2)
        return xp.where(variances > 16 * float(jnp.finfo(terms.dtype).eps) * terms, variances, 0)

    direct = obs_cov.diagonal(0, 1, 2) + seen_through(observation)
    # Noise that enters a hidden state shows only a step later.
    return xp.where(direct > 0, direct, seen_through(matmul(observation, transition)))


def _typical_variances(model: Model, steps: int) -> Array:
    """Return for each state the variance that moves the readings by about one deviation."""
    matrices = all_matrices(model, steps)
    transition = matrices[0] ** 2
    observation = matrices[1] ** 2
    noise = fresh_noise(*matrices)
    # Precisions are averaged, since a robust method may have made some variances huge.
    information = (observation * ratio(1.0, noise)[..., None]).mean(0).sum(0)
    direct = jnp.where(information > 0, information, observation.mean(0).sum(0))
    transition = transition.mean(0)

    def look_further(_: Array, seen: Array) -> Array:
        """Find the states that are seen through those that are seen already."""
        return jnp.where(seen > 0, seen, total(transition.T * seen[None]))

    seen = loops.fori_loop(1, len(direct), look_further, direct)
    return ratio(1.0, seen)


def _given_start(
    model: Model, steps: int, form: type, for_scores: bool
) -> tuple[Model, Array, Array]:
    """Return the model given ``δ``, the columns that ``δ`` starts in, and its prior precision.

    ``δ`` also takes the wide part of a linear model's prior.
    """
    prior = model.initial_cov
    splits = isinstance(model, LinearModel)
    if model.unknown is None and not splits:
        return model, prior[:, :0], prior[0, :0]
    identity = jnp.eye(len(prior), dtype=prior.dtype)
    # Unlike a pivoted factor, this one gives each state its own column.
    basis, _, variances = ldl(prior) if splits else (identity, None, diagonal(prior))
    diffuse = jnp.zeros(len(prior), bool) if model.unknown is None else model.unknown > 0.5
    typical = _typical_variances(lax.stop_gradient(model) if for_scores else model, steps)
    widths = ratio(variances, typical)
    # Under the widest prior, plain matrices lose four digits, and factors those of its deviation.
    widest = _WIDE if form is Matrix else float(jnp.finfo(prior.dtype).eps) ** -0.75
    # Once one state's prior must go, the other wide ones go too. They would dwarf what is left.
    wide = splits & jnp.any(widths > widest) & (widths > _WIDE)
    # A finite variance on top of a diffuse one changes nothing. It keeps Δ positive wherever an
    # innovation depends on δ, even without noise.
    small = typical * (1 if for_scores else _SLIGHT)
    kept = jnp.where(diffuse | wide, small, variances)
    without_wide = prior + jnp.diag(jnp.where(diffuse, small, 0))
    cov = jnp.where(wide.any(), gram(basis, kept), without_wide)
    precision = ratio(1.0, jnp.where(wide, variances - kept, 0))
    columns = jnp.where((diffuse | wide)[None], basis, 0)
    return dataclasses.replace(model, initial_cov=cov, unknown=None), columns, precision


def _least_squares_problem(filtered: Filtered, real: Array, precision: Array) -> Factor:
    """Return the whitened innovations of the ``real`` steps, as the rows of a factor.

    Each entry of ``δ`` has a row, and the data has the last one. A prior adds a reading for each.
    """
    count = len(precision)
    white = jnp.where(real[:, None, None], matmul(filtered.whiten, filtered.innovation), 0)
    rows = jnp.roll(white.reshape(-1, count + 1).T, -1, 0)
    readings = Factor(rows, jnp.ones(rows.shape[1], precision.dtype))
    return readings.plus(Factor(jnp.eye(count + 1, count, dtype=precision.dtype), precision))


def _estimate_start(filtered: Filtered, real: Array, columns: Array, precision: Array) -> Start:
    """Find ``δ`` by Gram-Schmidt on the whitened innovations of the ``real`` steps."""
    count = len(precision)
    problem = _least_squares_problem(filtered, real, precision)
    tolerance = cancellation_limit(problem.basis)
    information, residuals, combinations = regress_rows(*problem, count, tolerance)
    combinations = jnp.roll(combinations, 1, 1)
    known = information > 0
    information = jnp.where(known, information, 1)

    # A diffuse direction must not keep a rounding error in the states that are identified.
    sizes = lax.stop_gradient(jnp.roll(root(problem.variances()), 1))
    negligible = jnp.abs(combinations[:count]) * sizes[None] < tolerance * sizes[1:, None]
    basis = zeroed(combinations[:count], negligible & ~known[:, None]).T

    of_prior = lax.stop_gradient(dot(basis[1:].T ** 2, precision))
    shown = jnp.where(of_prior > 0, ratio(1.0, of_prior), lax.stop_gradient(filtered.kappa[0]))

    log_scale = jnp.where(real, filtered.log_scale, 0).sum() - 0.5 * jnp.log(information).sum()
    log_scale += 0.5 * jnp.log(jnp.where(precision > 0, precision, 1)).sum()
    return Start(
        estimate=combinations[count],
        cov=Factor(basis, jnp.where(known, 1 / information, 0)),
        diffuse=jnp.where(~known & jnp.any(columns != 0, axis=0), shown, 0),
        log_likelihood=log_scale - 0.5 * (problem.weights * residuals[count] ** 2).sum(),
    )


def augmented_pass(
    model: Model,
    y: Array,
    *,
    form: type,
    length: Array | None,
    jumps: Jump | None = None,
    tilts: Array | None = None,
    for_scores: bool = False,
) -> Augmented:
    """Run Kalman's filter over a whole series, and estimate its start.

    Args:
        model: The model.
        y: The readings, with inf or NaN in the gaps.
        form: As in ``forward_pass``, like ``length`` and ``jumps``.
        tilts: As in ``equivalent.py``. Only factors can be smoothed with them, and the
            log-likelihood leaves them out.
        for_scores: The innovations themselves will be used, and may be differentiated. Each diffuse
            state then starts with a finite variance of the noise's size, which has no derivative.
    """
    model, columns, precision = _given_start(model, len(y), form, for_scores)
    run = forward_pass(
        _AugmentedKalman(columns, tilts),
        model,
        y,
        lambda estimate, _: record_of(estimate),
        form=form,
        length=length,
        jumps=jumps,
    )
    real = jnp.arange(len(y), dtype=jnp.int32) < (len(y) if length is None else length)
    start = _estimate_start(run.kept, real, columns, precision)
    if tilts is not None:
        # The tilts add a linear term to the log-likelihood of δ.
        slope = jnp.where(real[:, None], (run.kept.mean * tilts[:, :, None]).sum(1), 0).sum(0)
        basis, variances = start.cov
        shift = dot(basis, variances * dot(basis.T, slope))
        start = start._replace(estimate=start.estimate + shift)
    return Augmented(run.kept, start, run.accurate)


@compiled_for_host
def with_diffuse_part(
    model: Model, means: Array, start: Start, result: SmoothResult
) -> SmoothResult:
    """Add what the readings leave diffuse to the smoothed covariances of states and signal.

    Its size must not reach a signal in which it cancels, as that of collinear regressors does.
    ``means`` are those of the augmented filter.
    """
    span = Factor(start.cov.basis, start.diffuse).square_root()
    left = Diffuse(span, start.is_diffuse.sum(), jnp.array(False))
    one = jnp.ones((), span.dtype)

    def add(
        columns: Array, earlier: Array, observation: Array, cov: Array, signal_cov: Array
    ) -> tuple:
        # No reading depends on these directions, so smoothing leaves their columns as they are.
        states = left.mapped(columns)
        # Columns that pass through 0 still hold the rounding of the step before.
        rounding = cancellation_limit(span) * dot(jnp.abs(earlier), jnp.abs(span))
        states = states._replace(span=jnp.where(jnp.abs(states.span) > rounding, states.span, 0))
        return states.added_to(cov, one), states.mapped(observation).added_to(signal_cov, one)

    observations = all_matrices(model, len(means))[1].astype(span.dtype)
    observations = jnp.broadcast_to(observations, (len(means), *observations.shape[1:]))
    earlier = jnp.concatenate([means[:1], means[:-1]])
    cov, signal_cov = jax.vmap(add)(means, earlier, observations, result.cov, result.signal_cov)
    return dataclasses.replace(result, cov=cov, signal_cov=signal_cov)
