"""The simulation study of Ruckdeschel (2010), section 5.

The text omits the outliers' sizes and the clipping heights; these were read off its figures. The
paper counts time from 1, so its time ``t`` is step ``t - 1`` here.
"""

from jrobkal.paper.design import STEPS, methods, model, realization, scenarios
from jrobkal.paper.reproduction import tables

__all__ = ["STEPS", "methods", "model", "realization", "scenarios", "tables"]
