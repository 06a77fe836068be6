"""The sensors of one row: how far they agree with each other, and what is remembered of each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jrobkal.backend.algebra import diagonal, dot, invert, total
from jrobkal.methods.switching import regimes
from jrobkal.numerics.arithmetic import largest_deviation, ratio
from jrobkal.numerics.covariance import Covariance, Form
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.factors import Factor
from jrobkal.numerics.gain import inverse_deviations
from jrobkal.numerics.sequential import update_sequentially

# What is known of a sensor fades by this factor: its trust with each row that lacks it, and its
# share of bad readings with each reading. One bad reading then makes the next suspect at 0.2, and
# ten at 0.85.
_FADING = 0.8
_MOST_SUSPECT = 0.95
# Others vouch for a sensor if their rows leave less than about this share of its row unexplained.
_UNEXPLAINED = 0.01


class Record(NamedTuple):
    """What is remembered of each sensor.

    ``bad`` is its recent share of bad readings, and ``trusted`` says whether its last one was as
    predicted. ``ignored`` counts the readings on end that were rejected with no other sensor to
    take its place.
    """

    bad: Array
    trusted: Array
    ignored: Array


ROWS = len(Record._fields)


class Row(NamedTuple):
    """One step's sensors, as all hypotheses see them.

    Attributes:
        order: The permutation that puts the most credible first.
        suspicion: The prior probability that each is bad by itself.
        covered: How far trusted others measure the same thing.
        rejectable: 1 until a sensor that is not covered has been ignored for too long, and then 0.
        leads: The sensors that tell where the state is, should it have jumped. The others only
            check them.
        good: The probability that each is good, given only the row.
        z: The others' standardized residuals, and 0 for the leads.
        checks: Which sensors are those others.
        log_scale: Their normal densities' constant.
    """

    order: Array
    suspicion: Array
    covered: Array
    rejectable: Array
    leads: Array
    good: Array
    z: Array
    checks: Array
    log_scale: Array


def _by_credibility(
    directions: Array, values: Array, noise: Array, surprise: Array, suspicion: Array
) -> Array:
    """Order the sensors by their distance from those that measure the same thing.

    The prediction has half a vote.
    """
    cosines = dot(directions, directions.T)
    index = jnp.arange(len(values))
    gaps = (values[:, None] - jnp.sign(cosines) * values[None]) ** 2
    votes = jnp.where(cosines**2 > 1 - _UNEXPLAINED, 1 - suspicion[None], 0)
    squares = ratio(gaps, noise[:, None] + noise[None])
    distances = jnp.log1p(jnp.minimum(squares, largest_deviation(values) ** 2))
    score = total(votes * distances) + 0.5 * jnp.log1p(surprise) - 2 * jnp.log1p(-suspicion)
    wins_tie = ~(score[None] > score[:, None]) & (index[None] < index[:, None])
    earlier = (score[None] < score[:, None]) | wins_tie
    places = total(earlier.astype(score.dtype))
    return (places[None] == index[:, None].astype(score.dtype)).astype(score.dtype)


def _covered(directions: Array, trusted: Array) -> Array:
    """Tell how far trusted others measure the same thing as each sensor.

    Each sensor's row gets a ridge regression on the other rows, weighted by their trust.
    """
    ridge = _UNEXPLAINED / 10
    weights = jnp.maximum(trusted, 1e-6)
    rows = jnp.sqrt(weights)[:, None] * directions
    inverse = invert(dot(rows, rows.T) + ridge * jnp.eye(len(rows), dtype=rows.dtype))
    return jnp.clip(2 - (1 / diagonal(inverse) - ridge) / (weights * _UNEXPLAINED), 0, 1)


def read_row(
    record: Record,
    rate: Array,
    longest: int,
    observation: Array,
    noise: Form,
    innovation: Array,
    variances: Array,
    observed: Array,
) -> Row:
    """Judge the sensors by each other.

    ``variances`` are those of the innovation, and a burst ends after ``longest`` readings.
    """
    zeros = jnp.zeros_like(innovation)
    dtype = innovation.dtype
    patience = jnp.clip(longest - record.ignored, 0, 1)
    if len(innovation) == 1:
        return Row(
            order=jnp.ones((1, 1), dtype),
            suspicion=zeros,
            covered=zeros,
            rejectable=patience,
            leads=observed,
            good=zeros + 1,
            z=zeros,
            checks=zeros > 0,
            log_scale=zeros[0],
        )

    # A lone reading can only be bad as a whole row.
    several = observed & (total(observed.astype(dtype)) > 1)
    suspicion = jnp.where(several, 0.5 * rate + (_MOST_SUSPECT - 0.5 * rate) * record.bad, 0)
    rows, errors, own, spread, doubts = lax.stop_gradient(
        (observation, innovation, noise, variances, suspicion)
    )
    # Angles between rows need a common unit, so each state is measured by how well it is seen.
    precisions = ratio(1.0, jnp.where(own.variances() > 0, own.variances(), spread))
    rows = rows * inverse_deviations(dot((rows * rows).T, precisions))[None]
    scale = inverse_deviations(total(rows * rows))
    largest = largest_deviation(innovation)
    values = jnp.clip(errors * scale, -largest, largest)
    directions = rows * scale[:, None]
    surprise = jnp.minimum(ratio(jnp.clip(errors, -largest, largest) ** 2, spread), largest**2)
    present = jnp.where(observed[:, None], directions, 0)
    order = _by_credibility(present, values, own.variances() * scale**2, surprise, doubts)
    covered = _covered(directions, record.trusted)

    size = observation.shape[1]
    anywhere = Diffuse.of(jnp.ones(size, dtype))
    unaided = Covariance(Factor(jnp.zeros((size, 1), dtype), jnp.zeros(1, dtype)), anywhere)
    sequence = update_sequentially(
        unaided, observation, noise, innovation, observed, order, suspicion, regimes.share_used
    )
    return Row(
        order=order,
        suspicion=suspicion,
        covered=covered,
        rejectable=jnp.maximum(patience, covered),
        leads=sequence.identifies,
        good=jnp.where(sequence.informs, regimes.single_reading(sequence.z, suspicion)[1], 1),
        z=sequence.z,
        checks=sequence.informs,
        log_scale=total(jnp.where(sequence.informs, sequence.log_scale, 0)),
    )


def updated(
    record: Record, row: Row, observed: Array, longest: int, by_regime: Array, believed: Array
) -> Record:
    """Update the record after a step.

    ``by_regime`` is each regime's probability. ``believed`` is ``(3, q)``, the probability of each
    regime together with each sensor being good.
    """
    normal = believed[regimes.NORMAL]
    jumped = believed[regimes.IO]
    singly = by_regime[regimes.NORMAL] - normal
    # Jumps keep the count, so that a ramp is not rejected anew once it is being followed.
    ignored = (singly + by_regime[regimes.AO]) * (record.ignored + 1) + jumped * record.ignored
    bad_now = jnp.maximum(singly + by_regime[regimes.IO] - jumped, 0)
    bad = _FADING * record.bad + (1 - _FADING) * bad_now
    # Rows without the sensor count too, but it gets one more reading in which to return.
    room = jnp.minimum(2 * record.ignored - 1, longest - 1 - record.ignored)
    waited = record.ignored + jnp.clip(room, 0, 1)
    return Record(
        bad=jnp.where(observed, bad, record.bad),
        trusted=jnp.where(observed, normal, _FADING * record.trusted),
        ignored=jnp.where(observed, (1 - row.covered) * ignored, waited),
    )
