"""The names under which a file stores the library's classes.

A tag stays the same when its class is moved or renamed. Never change or reuse one.
"""

from jrobkal.calibration.clipping import Norm
from jrobkal.calibration.rules import Anchor
from jrobkal.data.alignment import Axis
from jrobkal.fitting.fitted import Fit
from jrobkal.inference.online import OnlineState
from jrobkal.methods import adaptive, rls_ioao
from jrobkal.methods.acm import Acm
from jrobkal.methods.estimate import Belief, Estimate
from jrobkal.methods.gate import Gate
from jrobkal.methods.huber import Huber
from jrobkal.methods.kalman import Kalman
from jrobkal.methods.rls_ao import RlsAo
from jrobkal.methods.rls_io import RlsIo
from jrobkal.methods.step import Constants, Correction
from jrobkal.methods.student import Student
from jrobkal.methods.switching import Switching, hypotheses
from jrobkal.methods.switching.mixture import Window
from jrobkal.methods.wolf import Wolf
from jrobkal.models.base import Source
from jrobkal.models.linear import LinearModel
from jrobkal.models.names import Part
from jrobkal.models.nonlinear import NonlinearModel
from jrobkal.models.steady import SteadyState
from jrobkal.numerics.covariance import Covariance
from jrobkal.numerics.diffuse import Diffuse
from jrobkal.numerics.factors import Factor
from jrobkal.simulation import contamination
from jrobkal.simulation.moments import Moments
from jrobkal.simulation.offset_prediction import OffsetPrediction
from jrobkal.simulation.report import Study
from jrobkal.simulation.simulate import Simulation
from jrobkal.tuning.tune import Tuning
from jrobkal.tuning.worst_case import WorstCase

CLASSES: dict[str, type] = {
    "linear_model": LinearModel,
    "nonlinear_model": NonlinearModel,
    "model_part": Part,
    "model_source": Source,
    "time_axis": Axis,
    "steady_state": SteadyState,
    "kalman": Kalman,
    "rls_ao": RlsAo,
    "rls_io": RlsIo,
    "rls_ioao": rls_ioao.RlsIoao,
    "acm": Acm,
    "wolf": Wolf,
    "student": Student,
    "switching": Switching,
    "gate": Gate,
    "huber": Huber,
    "adaptive": adaptive.Adaptive,
    "adaptive_memory": adaptive.Memory,
    "norm": Norm,
    "online_state": OnlineState,
    "constants": Constants,
    "radius_anchor": Anchor,
    "belief": Belief,
    "estimate": Estimate,
    "correction": Correction,
    "covariance": Covariance,
    "factor": Factor,
    "diffuse": Diffuse,
    "rls_ioao_memory": rls_ioao.Memory,
    "rls_ioao_row": rls_ioao.Row,
    "switching_memory": hypotheses.Memory,
    "switching_window": Window,
    "fit": Fit,
    "tuning": Tuning,
    "simulation": Simulation,
    "study": Study,
    "study_moments": Moments,
    "inflation": contamination.Inflation,
    "substitution": contamination.Substitution,
    "dropout": contamination.Dropout,
    "placed": contamination.Placed,
    "trend": contamination.Trend,
    "decoy": OffsetPrediction,
    "worst_case": WorstCase,
    "hold": contamination.Hold,
}

TAGS = {cls: tag for tag, cls in CLASSES.items()}
