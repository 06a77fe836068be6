"""The ``switching`` method: its constants, and its side of the protocol."""

from typing import ClassVar

from jax import Array

from jrobkal.data.inputs import checked, count, scalar
from jrobkal.methods.estimate import Belief, Estimate
from jrobkal.methods.protocol import Resistant
from jrobkal.methods.step import Step, is_under_other_model, system_of
from jrobkal.methods.switching import hypotheses, regimes
from jrobkal.methods.switching.hypotheses import Memory
from jrobkal.methods.switching.transition import advance
from jrobkal.numerics.nodes import field
from jrobkal.numerics.types import Number


class Switching(Resistant):
    """What ``switching`` returns.

    ``fit`` sets ``checks_noise``, since its variances are an average over the series. ``smooth``
    then asks more of an outlier where the data is noisier than that, or coarse, as the fit itself
    did.
    """

    ao_rate: Array = field(bounds=(0, 1))
    io_rate: Array = field(bounds=(0, 1))
    ao_persistence: Array = field(bounds=(0, 1))
    io_persistence: Array = field(bounds=(0, 1))
    lag: int = field(static=True)
    checks_noise: bool = field(static=True, default=False)

    changes_cov: ClassVar[bool] = True
    # It merges its hypotheses as factors.
    needs_factors: ClassVar[bool] = True
    smoother: ClassVar[str] = "search"

    @property
    def delay(self) -> int:
        """``lag``."""
        return self.lag

    def initial_memory(self, prior: Belief) -> Memory:
        """Start with all the weight on the quiet hypothesis."""
        return hypotheses.start(prior, self.lag)

    def restart_memory(self, memory: Memory, belief: Belief) -> Memory:
        """Start again, and keep the estimates that are not final yet."""
        return hypotheses.restarted(memory, belief, self.lag)

    def advance_memory(self, memory: Memory, step: Step) -> tuple[Memory, Estimate]:
        """Branch each hypothesis into the three regimes, and merge those that end alike."""
        rates = regimes.Rates(self.ao_rate, self.io_rate, self.ao_persistence, self.io_persistence)
        following, estimate = advance(memory, rates, system_of(step), step.y, step.observed)
        if is_under_other_model(step) and not self.lag:
            expected = system_of(step).observe(estimate.predicted_mean)[0]
            more = Estimate(belief=hypotheses.belief(following), predicted_obs_mean=expected)
            estimate = estimate.updated(more)
        return following, estimate.updated(self.recall_estimate(following, 0))

    def recall_estimate(self, memory: Memory, age: Array | int) -> Estimate:
        """Return the mixture's moments, and the probability of each kind of outlier."""
        return hypotheses.estimate(memory, age)


def switching(
    lag: int = 4,
    *,
    ao_rate: Number = 0.02,
    io_rate: Number = 0.01,
    ao_persistence: Number | None = None,
    io_persistence: Number = 0.2,
) -> Switching:
    """Build the filter for bad readings and real jumps at once, even where they coincide.

    Each step is normal, an AO or an IO, with heavy-tailed sizes. A few weighted Gaussian
    hypotheses are tracked, one for each way in which the recent history can end. The result is
    their mixture's mean and covariance ``lag`` steps later, with ``ao_probability``,
    ``io_probability`` and the mixture's ``log_likelihood``. Each of several sensors is also judged
    by itself, and ``obs_weight`` names the bad ones.

    Args:
        lag: The delay; 0 is a true filter. A departure of more readings than this, and than
            three, is followed unless other sensors contradict it.
        ao_rate: The probability that a burst of one or more bad readings starts. It is a first
            guess, which the series' own outliers soon outweigh.
        io_rate: The probability of a jump, likewise.
        ao_persistence: The probability that a burst goes on. By default 0.3 up to a lag of 4,
            and beyond it rising so that the mean burst grows in proportion to the lag.
        io_persistence: The probability that one jump follows another, as in a trend.

    Examples:
        >>> y = [0.0] * 6 + [30.0] + [0.0] * 6 + [30.0] * 6
        >>> out = rk.filter(rk.switching(), rk.local_level(1.0, 1.0), y)
        >>> int(out.ao_probability.argmax()), int(out.io_probability.argmax())
        (6, 13)
    """
    lag = count("lag", lag)
    rates = {
        "ao_rate": ao_rate,
        "io_rate": io_rate,
        "ao_persistence": 1 - 0.7 * 4 / max(lag, 4) if ao_persistence is None else ao_persistence,
        "io_persistence": io_persistence,
    }
    valid = {
        name: checked(name, x, lambda x: (x >= 0) & (x < 1), "in [0, 1)")
        for name, x in rates.items()
    }
    return Switching(
        **{name: scalar(name, x) for name, x in valid.items()}, lag=lag, checks_noise=False
    )
