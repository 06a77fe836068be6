"""Robust Kalman filtering in JAX.

A model and a method are pytrees of arrays, and a few pure verbs take both:

    >>> out = rk.filter(rk.rls_ao(radius=0.1), rk.local_level(1.0, 1.0), [0.1, 0.3, 25.0, 0.2])
    >>> bool(out.mean.max() < 2)
    True
"""

from jrobkal import paper, plot
from jrobkal.calibration.heights import (
    height_for_premium,
    height_for_radius,
    least_favorable_radius,
    premium_for_height,
    radius_for_height,
)
from jrobkal.cleaning.recipe import clean
from jrobkal.cleaning.result import Cleaned
from jrobkal.fitting.fit import fit
from jrobkal.fitting.fitted import Fit
from jrobkal.inference.batch import filter_batch
from jrobkal.inference.filtering import filter
from jrobkal.inference.forecasting import forecast
from jrobkal.inference.online import OnlineState, init, step
from jrobkal.inference.results import FilterResult, Forecast, SmoothResult
from jrobkal.interop import from_dynamax, from_statsmodels
from jrobkal.methods.acm import acm
from jrobkal.methods.adaptive import adaptive
from jrobkal.methods.estimate import Belief, Estimate
from jrobkal.methods.gate import gate
from jrobkal.methods.huber import huber
from jrobkal.methods.imm import imm
from jrobkal.methods.kalman import kalman
from jrobkal.methods.median_hybrid import median_hybrid
from jrobkal.methods.protocol import Method
from jrobkal.methods.rls_ao import rls_ao
from jrobkal.methods.rls_io import rls_io
from jrobkal.methods.rls_ioao import rls_ioao
from jrobkal.methods.step import Step
from jrobkal.methods.student import student
from jrobkal.methods.switching import switching
from jrobkal.methods.update import Correction, Update
from jrobkal.methods.wolf import wolf
from jrobkal.models.arma import arma
from jrobkal.models.base import Model
from jrobkal.models.combination import combine
from jrobkal.models.kinematics import constant_velocity, coordinated_turn
from jrobkal.models.linear import linear_model
from jrobkal.models.nonlinear import nonlinear_model
from jrobkal.models.steady import SteadyState, steady_state
from jrobkal.models.structural import (
    autoregressive,
    local_level,
    local_linear_trend,
    regression,
    seasonal,
)
from jrobkal.numerics.nodes import field
from jrobkal.simulation import outliers
from jrobkal.simulation.least_favorable import least_favorable_sample
from jrobkal.simulation.report import Study
from jrobkal.simulation.simulate import Simulation, simulate
from jrobkal.simulation.study import study
from jrobkal.smoothing.sample import sample
from jrobkal.smoothing.smooth import smooth
from jrobkal.storage.files import load, save
from jrobkal.storage.pickles import load_pickle
from jrobkal.storage.states import upgrade
from jrobkal.tuning.tune import Tuning, tune
from jrobkal.tuning.worst_case import WorstCase, worst_case

__version__ = "0.4.0"

__all__ = [
    "Belief",
    "Cleaned",
    "Correction",
    "Estimate",
    "FilterResult",
    "Fit",
    "Forecast",
    "Method",
    "Model",
    "OnlineState",
    "Simulation",
    "SmoothResult",
    "SteadyState",
    "Step",
    "Study",
    "Tuning",
    "Update",
    "WorstCase",
    "acm",
    "adaptive",
    "arma",
    "autoregressive",
    "clean",
    "combine",
    "constant_velocity",
    "coordinated_turn",
    "field",
    "filter",
    "filter_batch",
    "fit",
    "forecast",
    "from_dynamax",
    "from_statsmodels",
    "gate",
    "height_for_premium",
    "height_for_radius",
    "huber",
    "imm",
    "init",
    "kalman",
    "least_favorable_radius",
    "least_favorable_sample",
    "linear_model",
    "load",
    "load_pickle",
    "local_level",
    "local_linear_trend",
    "median_hybrid",
    "nonlinear_model",
    "outliers",
    "paper",
    "plot",
    "premium_for_height",
    "radius_for_height",
    "regression",
    "rls_ao",
    "rls_io",
    "rls_ioao",
    "sample",
    "save",
    "seasonal",
    "simulate",
    "smooth",
    "steady_state",
    "step",
    "student",
    "study",
    "switching",
    "tune",
    "upgrade",
    "wolf",
    "worst_case",
]
