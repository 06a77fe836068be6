"""rLS.IO: follow innovation outliers by clipping the estimate of the observation's error."""

from typing import ClassVar

from jrobkal.backend.algebra import dot
from jrobkal.methods.rls import Radius, Rls, read_arguments
from jrobkal.methods.update import Correction, Update
from jrobkal.numerics.types import NormLike, Number, NumberPerStep


class RlsIo(Rls):
    """What ``rls_io`` returns."""

    _KIND: ClassVar[str] = "io"
    shifts_along_gain: ClassVar[bool] = True
    low_weight_marks: ClassVar[str] = "io"

    def correct(self, update: Update) -> Correction:
        """Add ``M e + G (n - H_b(n))``, with ``n = e - Z M e``."""
        huber = update.step_constants
        noise = dot(huber.source, update.innovation)
        weight = huber.weight(noise)
        excess = dot(huber.noiseless_gain, (1 - weight) * noise)
        if_jump = huber.noiseless_gain, dot(huber.noiseless_gain, weight * noise)
        return Correction(update.shift + excess, weight, obs_weight=1.0, _if_jump=if_jump)


def rls_io(
    b: NumberPerStep | None = None,
    *,
    premium: Number | None = None,
    radius: Radius | None = None,
    norm: NormLike = "euclidean",
) -> RlsIo:
    """Build the filter for real jumps, which puts at most ``b`` of an innovation down to noise.

    The rest moves the state through ``G = P Z' (Z P Z')⁺``, which is ``Z⁻¹`` where that exists.
    It follows bad readings even more eagerly than Kalman's filter. The arguments are those of
    ``rls_ao``, with ``b`` and ``norm`` in the observation's units.

    Examples:
        >>> out = rk.filter(rk.rls_io(1.5), rk.local_level(1.0, 1.0), [0.0, 100.0])
        >>> out.mean.ravel().round(3).tolist()
        [0.0, 98.5]

    Reference:
        P. Ruckdeschel (2010), Optimally Robust Kalman Filtering at Work, section 3.3.
    """
    return RlsIo(*read_arguments(b, premium, radius, norm))
