"""A mixture filter for additive and innovation outliers at once, with a fixed lag.

**The model.** Each step is in one of three regimes. With ``e`` the innovation, ``w = Δ^(-1/2) e``,
and ``t_ν(s)`` the isotropic Student law with ``ν`` degrees of freedom and scale ``s``:

    regime    probability       law of w     the state                 the reading
    normal    (1 − a)(1 − i)    N(0, I)      x = F x + c + v           y = Z x + d + ε
    AO        a                 t_1(8)       as normal                 says nothing of x
    IO        (1 − a) i         t_2(3)       x = F x + c + v + jump    as normal

``a`` is ``ao_persistence`` within a burst of AOs and ``ao_rate`` otherwise; ``i`` is
``io_persistence`` after a jump, or after an AO that may hide one, and ``io_rate`` otherwise. Each
history updates ``a`` and the rate of jumps from its own outliers (``rates.py``). A step without a
reading is normal. Within a burst, ``w`` has the law

    0.2 t_1(8) + 0.8 (w' + t_1(sqrt(2.5² + (0.1 |w'|)²))),     with w' the previous step's.

A Student law is a normal one with a random variance. Given ``w`` in ``k`` dimensions, the harmonic
mean of that variance is ``s² = (2 · 3² + |w|²) / (2 + k)``, and the jump is taken to be
``N(0, s² J)``. ``J`` moves the reading by about one deviation (``regimes.unit_jump``).

**No lock-out.** ``a`` is 0 once a sensor has been rejected ``max(lag, 3)`` times with no normal
reading in between, and ``i`` is 0 after two or more AOs. So a departure that lasts can only be
jumps.

**Several sensors** (``sensors.py``, ``evidence.py``). They are taken in turn, the most credible
first. In the normal regime, each one's standardized residual given the earlier ones is ``N(0, 1)``,
or with a small probability that grows with its recent faults ``t_1(8)``, and then says nothing of
x. In the other regimes, ``w`` is that of the fewest sensors that locate the state, and the rest are
judged by those in the same way; in an AO they are mostly wild too. A sensor that trusted others can
replace may be rejected for good.

**Noise that rises** (``noise.py``). After many wild and unlike readings on end, a sensor's variance
is multiplied by the factor that its innovations show, until they calm down again.

**The start.** A reading that identifies the state cannot be judged, so a later surprise may mean
that it was bad. The share ``u`` of the prediction that still rests on such readings is 1 at each of
them, and then shrinks by the share of each innovation's variance that comes from the past. An IO
multiplies the covariance of the past by ``1 + u s²``, and adds only the jump ``(1 − u) s² J``.

**The filter** (``transition.py``) keeps one Gaussian over the last ``lag + 1`` states for each
class of histories (``regimes.py``). At each step, class ``h`` and regime ``r`` get the weight

    weight(h) · probability(r | h) · density(e_h | r),

and the pairs that lead to one class are merged by their moments (``mixture.py``), as in the
interacting multiple model filter of Blom and Bar-Shalom. The weights' sum is the step's likelihood.
A jump that two more readings have not made credible is forgotten instead of merged.
"""

from jrobkal.methods.switching.method import Switching, switching

__all__ = ["Switching", "switching"]
