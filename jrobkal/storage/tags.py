"""The names under which a file stores the library's classes.

A tag stays the same when its class is moved or renamed. Never change or reuse one.
"""

from pkgutil import resolve_name

_NAMES = {
    "linear_model": "models.linear:LinearModel",
    "nonlinear_model": "models.nonlinear:NonlinearModel",
    "model_part": "models.names:Part",
    "model_source": "models.base:Source",
    "time_axis": "data.alignment:Axis",
    "steady_state": "models.steady:SteadyState",
    "kalman": "methods.kalman:Kalman",
    "rls_ao": "methods.rls_ao:RlsAo",
    "rls_io": "methods.rls_io:RlsIo",
    "rls_ioao": "methods.rls_ioao:RlsIoao",
    "acm": "methods.acm:Acm",
    "wolf": "methods.wolf:Wolf",
    "student": "methods.student:Student",
    "switching": "methods.switching.method:Switching",
    "gate": "methods.gate:Gate",
    "huber": "methods.huber:Huber",
    "adaptive": "methods.adaptive:Adaptive",
    "adaptive_memory": "methods.adaptive:Memory",
    "imm": "methods.imm:Imm",
    "norm": "calibration.clipping:Norm",
    "online_state": "inference.online:OnlineState",
    "first_readings": "inference.first_readings:FirstReadings",
    "recent_times": "inference.recent_times:RecentTimes",
    "constants": "methods.step:Constants",
    "radius_anchor": "calibration.rules:Anchor",
    "belief": "methods.estimate:Belief",
    "estimate": "methods.estimate:Estimate",
    "correction": "methods.step:Correction",
    "covariance": "numerics.covariance:Covariance",
    "factor": "numerics.factors:Factor",
    "diffuse": "numerics.diffuse:Diffuse",
    "rls_ioao_memory": "methods.rls_ioao:Memory",
    "rls_ioao_row": "methods.rls_ioao:Row",
    "switching_memory": "methods.switching.hypotheses:Memory",
    "switching_window": "methods.switching.mixture:Window",
    "fit": "fitting.fitted:Fit",
    "tuning": "tuning.tune:Tuning",
    "simulation": "simulation.simulate:Simulation",
    "study": "simulation.report:Study",
    "study_moments": "simulation.moments:Moments",
    "inflation": "simulation.contamination:Inflation",
    "substitution": "simulation.contamination:Substitution",
    "dropout": "simulation.contamination:Dropout",
    "placed": "simulation.contamination:Placed",
    "trend": "simulation.contamination:Trend",
    "decoy": "simulation.offset_prediction:OffsetPrediction",
    "worst_case": "tuning.worst_case:WorstCase",
    "hold": "simulation.contamination:Hold",
}
CLASSES: dict[str, type] = {tag: resolve_name(f"jrobkal.{name}") for tag, name in _NAMES.items()}
TAGS = {cls: tag for tag, cls in CLASSES.items()}
