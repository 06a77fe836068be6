"""rLS.IO: follow innovation outliers by clipping the estimate of the observation's error."""

from typing import Any, ClassVar

from jrobkal.methods.protocol import Correction, Update
from jrobkal.methods.rls import Rls, read_arguments
from jrobkal.numerics.small import dot


class RlsIo(Rls):
    """What ``rls_io`` returns."""

    _KIND: ClassVar[str] = "io"

    def correct(self, update: Update) -> Correction:
        """Add ``M e + G (n - H_b(n))``, with ``n = e - Z M e``."""
        clip = update._prepared
        noise = dot(clip.source, update.innovation)
        weight = clip.weight(noise)
        return Correction(update.shift + dot(clip.lift, (1 - weight) * noise), weight)


def rls_io(b: Any = None, *, premium: Any = None, radius: Any = None, norm: Any = "euclidean") -> RlsIo:
    """The filter for real jumps: at most ``b`` of an innovation is put down to observation noise.

    The rest moves the state through ``G = P Z' (Z P Z')⁺``, which is ``Z⁻¹`` where that exists.
    It follows bad readings even more eagerly than Kalman's filter. The arguments are those of
    ``rls_ao``, with ``b`` and ``norm`` in the observation's units.

    Example:
        >>> rk.filter(rk.rls_io(1.5), rk.local_level(1.0, 1.0), [0.0, 100.0]).mean.ravel().round(3).tolist()
        [0.0, 98.5]

    Reference:
        P. Ruckdeschel (2010), Optimally Robust Kalman Filtering at Work, section 3.3.
    """
    return RlsIo(*read_arguments(b, premium, radius, norm))
