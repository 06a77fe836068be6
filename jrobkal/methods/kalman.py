"""The classical Kalman filter."""

from typing import ClassVar

from jrobkal.methods.protocol import Method
from jrobkal.methods.update import Correction, Update


class Kalman(Method):
    """What ``kalman`` returns."""

    shifts_along_gain: ClassVar[bool] = True
    low_weight_marks: ClassVar[None] = None
    _is_plain: ClassVar[bool] = True

    def correct(self, update: Update) -> Correction:
        """Add ``M e``."""
        return Correction(update.shift)


def kalman() -> Kalman:
    """Build the Kalman filter. It is the best there is without outliers, and one wrecks it.

    Examples:
        >>> rk.filter(rk.kalman(), rk.local_level(0.0, 1.0), [1.0, 3.0]).mean.ravel().tolist()
        [1.0, 2.0]
    """
    return Kalman()
