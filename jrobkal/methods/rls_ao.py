"""rLS.AO: ignore additive outliers by clipping the state's correction."""

from typing import ClassVar

from jrobkal.methods.protocol import Resistant
from jrobkal.methods.rls import Radius, Rls, read_arguments
from jrobkal.methods.update import Correction, Update
from jrobkal.numerics.types import NormLike, Number, NumberPerStep


class RlsAo(Rls, Resistant):
    """What ``rls_ao`` returns."""

    _KIND: ClassVar[str] = "ao"
    shifts_along_gain: ClassVar[bool] = True

    def correct(self, update: Update) -> Correction:
        """Add ``H_b(M e)``."""
        shift = update.shift
        weight = update.step_constants.weight(shift)
        return Correction(weight * shift, weight)


def rls_ao(
    b: NumberPerStep | None = None,
    *,
    premium: Number | None = None,
    radius: Radius | None = None,
    norm: NormLike = "euclidean",
) -> RlsAo:
    """Build the filter for bad readings: Kalman's correction ``M e``, shortened to at most ``b``.

    It follows a real jump by only ``b`` in each step. Its ``cov`` grows with each clipping, and its
    ``ideal_cov`` is the paper's. Give at most one of ``b``, ``premium`` and ``radius``; the default
    is ``radius=0.05``. A height given by a criterion follows each step's covariance; for a radius
    in several dimensions it is interpolated until that has converged.

    Args:
        b: The height in the state's units: a number, or ``(T,)``.
        premium: The share of MSE to give up in one step of the ideal model.
        radius: The share of outliers to be minimax for, or a range ``(low, high)`` of them.
        norm: ``"euclidean"``; ``"mahalanobis"``, which measures the clipped vector by its own
            ideal covariance and so ignores units; or a matrix ``W`` for ``sqrt(z' W z)``.

    Examples:
        >>> out = rk.filter(rk.rls_ao(1.5), rk.local_level(1.0, 1.0), [0.0, 100.0])
        >>> out.mean.ravel().round(3).tolist()
        [0.0, 1.5]

    Reference:
        P. Ruckdeschel (2010), Optimally Robust Kalman Filtering at Work, section 3.2.
    """
    return RlsAo(*read_arguments(b, premium, radius, norm))
