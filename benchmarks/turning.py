"""A target that turns twice, seen at 5 Hz to 10 m and at 1 Hz to 3 m."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

import jrobkal as rk
from benchmarks.problems import row

DT = 0.2
VARIANCES = np.array([100.0, 100.0, 9.0, 9.0])
# Each regime's turn rate and acceleration variance.
REGIMES = (0.0, 0.1), (np.radians(12), 3.0), (-np.radians(12), 3.0)
CASES: dict[str, dict[str, Any]] = {
    "clean": {},
    "bursts of 3": {"burst": 3},
    "bursts of 8": {"burst": 8},
    "first reading bad": {"bad_start": True},
}


class Flight(NamedTuple):
    """The true positions and turn rates, the readings, and which of those are bad."""

    positions: np.ndarray
    rates: np.ndarray
    y: np.ndarray
    bad: np.ndarray


def flight(seed: int, burst: int = 0, bad_start: bool = False) -> Flight:
    """Simulate two minutes at 30 m/s, in map coordinates."""
    rates = np.radians(np.repeat([0, 9, 0, -15, 0], [150, 50, 150, 40, 210]))
    path = 30 * DT * np.exp(1j * (0.5 + DT * rates.cumsum())).cumsum()
    positions = np.column_stack([5e5 + path.real, 5.4e6 + path.imag])
    noise = np.hstack(np.random.default_rng(seed).normal(size=(2, len(path), 2)))
    y = np.tile(positions, 2) + VARIANCES**0.5 * noise
    y[np.arange(len(y)) % 5 < 4, 2:] = np.nan
    errors = np.zeros_like(y)
    for fast, slow in ((80, 119), (260, 299), (470, 524)) if burst else ():
        errors[fast : fast + burst, :2] = 150, -120
        errors[slow : slow + 15, 2:] = 60, 80
    errors[0, :2] = (800, -500) if bad_start else 0
    return Flight(positions, rates, y + errors, errors != 0)


def regime(rate: float, accel_var: float) -> Any:
    """Return the model of one turn rate, with both sensors."""
    motion = rk.coordinated_turn(DT, accel_var, 1.0, turn_rate=rate)
    both = np.tile(motion.observation, (2, 1))
    return rk.linear_model(motion.transition, both, motion.state_cov, VARIANCES)


def _live(method: Any, model: Any, run: Flight) -> np.ndarray:
    return np.asarray(rk.filter(method, model, run.y).provisional_mean)


def _told(verb: Any, run: Flight) -> Any:
    """Run Kalman's filter, told the turn rates and the bad readings."""
    turns = {rate: regime(rate, 0.01) for rate in set(run.rates)}
    straight = turns[0]
    transitions = np.array([turns[rate].transition for rate in run.rates])
    told = rk.linear_model(transitions, straight.observation, straight.state_cov, VARIANCES)
    return verb(rk.kalman(), told, np.where(run.bad, np.nan, run.y))


def _oracle(run: Flight) -> np.ndarray:
    return np.asarray(_told(rk.filter, run).mean)


def filterpy_imm(run: Flight) -> np.ndarray:
    """Run filterpy's IMM, on the weighted mean of those sensors that pass a gate of 5 sigma."""
    from filterpy.kalman import IMMEstimator, KalmanFilter

    seen = np.eye(4)[[0, 2]]
    bank = []
    for model in (regime(*each) for each in REGIMES):
        one = KalmanFilter(4, 2)
        one.F, one.Q, one.H = np.array(model.transition), np.array(model.state_cov), seen
        one.x, one.P = run.y[0, :2] @ seen, np.diag([100.0, 2500.0] * 2)
        bank.append(one)
    chances = np.array([[0.99, 0.005, 0.005], [0.02, 0.98, 0], [0.02, 0, 0.98]])
    imm = IMMEstimator(bank, [0.9, 0.05, 0.05], chances)
    means = []
    for readings in run.y.reshape(-1, 2, 2):
        imm.predict()
        errors = readings - seen @ imm.x
        covs = seen @ imm.P @ seen.T + VARIANCES[::2, None, None] * np.eye(2)
        passes = np.einsum("si,sij,sj->s", errors, np.linalg.inv(covs), errors) < 25
        if passes.any():
            precisions = 1 / VARIANCES[::2][passes]
            for one in bank:
                one.R = np.eye(2) / precisions.sum()
            imm.update(np.average(readings[passes], 0, precisions))
        means.append(imm.x.copy())
    return np.array(means)


def position_error(tracker: Any, **case: Any) -> float:
    """Return the live position's RMSE after five seconds, as the median of five flights."""
    runs = [flight(seed, **case) for seed in range(5)]
    squares = [((tracker(run)[:, ::2] - run.positions)[25:] ** 2).sum(1).mean() for run in runs]
    return float(np.median(squares) ** 0.5)


def _smoothed(smoother: Any, **case: Any) -> str:
    """Return the same for a smoother, and the share of the positions inside their 95% bands."""
    figures = []
    for run in (flight(seed, **case) for seed in range(5)):
        out = smoother(run)
        squares = (np.asarray(out.mean)[:, ::2] - run.positions) ** 2
        inside = squares < 1.96**2 * np.asarray(out.cov)[:, [0, 2], [0, 2]]
        figures.append((squares[25:].sum(1).mean() ** 0.5, inside.mean()))
    error, covered = np.median(figures, 0)
    return f"{error:.2f} ({covered:.0%})"


def imm_tracker(stay: Any = 0.98) -> Any:
    """Return ``imm`` on the three regimes, as a function of a flight."""
    straight, *turns = (regime(*each) for each in REGIMES)
    return partial(_live, rk.imm(turns, stay=stay), straight)


def turning() -> None:
    """The live position's RMSE in metres, on a target that turns."""
    agile = regime(0.0, 10.0)
    trackers = {
        "imm, stay=0.98": imm_tracker(),
        "imm, stay=0.95": imm_tracker(0.95),
        "imm, filterpy's matrix": imm_tracker(
            [[0.99, 0.005, 0.005], [0.02, 0.98, 0], [0.02, 0, 0.98]]
        ),
        "filterpy": filterpy_imm,
        **{x: partial(_live, getattr(rk, x)(), agile) for x in ("student", "switching", "kalman")},
        "oracle": _oracle,
    }
    row("tracker", CASES)
    for name, tracker in trackers.items():
        row(name, [position_error(tracker, **case) for case in CASES.values()])
    straight, *turns = (regime(*each) for each in REGIMES)
    smoothers = {
        "imm, stay=0.98": lambda run: rk.smooth(rk.imm(turns, stay=0.98), straight, run.y),
        "student": lambda run: rk.smooth(rk.student(), agile, run.y),
        "oracle": partial(_told, rk.smooth),
    }
    row("smoother", CASES)
    for name, smoother in smoothers.items():
        row(name, [_smoothed(smoother, **case) for case in CASES.values()])
