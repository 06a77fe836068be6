"""Satellite ranges in a city, where a reflected signal can only arrive late.

``python examples/gnss.py drive.npz`` prints the horizontal error with and without a weight for each
satellite. The file holds ``time``, ``speed`` and ``turn_rate`` ``(T,)``; ``range_residual``
``(T, q)`` in metres; each satellite's ``direction`` ``(T, q, 3)`` and ``glonass`` flag ``(q,)``;
and ``truth`` ``(T, 3)``, in metres east, north and up from the start.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jrobkal as rk


class LateSignals(rk.Method):
    """Weigh each range by the probability that it came directly. Nearly all others are too long."""

    rate: float = rk.field(default=0.1, bounds=(0, 1))
    reach: float = 6.0
    changes_cov = True

    def correct(self, update):
        noise = jnp.sqrt(jnp.diag(update.obs_cov))
        residual, spread = update.innovation, jnp.sqrt(jnp.diag(update.innovation_cov))
        for _ in range(4):
            direct = (1 - self.rate) * stats.norm.pdf(residual, scale=spread)
            side = jnp.where(residual > 0, 0.99, 0.01)
            reflected = self.rate * 2 * side * stats.cauchy.pdf(residual, scale=self.reach * noise)
            correction = update.downweighted(direct / (direct + reflected))
            residual, spread = update.innovation - update.observation @ correction.shift, noise
        return correction


def vehicle(drive):
    """The states are east, north, up, heading, the clock, its drift, and GLONASS's offset.

    The start is known to about 10 m, and the heading not at all.
    """
    dt = np.diff(drive["time"], prepend=drive["time"][0])
    directions = np.nan_to_num(drive["direction"]).reshape(len(dt), -1)
    glonass = drive["glonass"].astype(float)

    def move(x, u):
        dt, speed, turn_rate = u[:3]
        return x + dt * jnp.array(
            [speed * jnp.cos(x[3]), speed * jnp.sin(x[3]), 0, turn_rate, x[5], 0, 0]
        )

    def ranges(x, u):
        return x[4] + glonass * x[6] - u[3:].reshape(-1, 3) @ x[:3]

    return rk.nonlinear_model(
        move,
        ranges,
        state_cov=dt[:, None, None] * np.diag([0.05, 0.05, 0.01, 1e-5, 0.1, 0.01, 1e-4]),
        obs_cov=25.0,
        initial_mean=[0, 0, 0, 0, np.nanmedian(drive["range_residual"][0]), 0, 0],
        initial_cov=[100, 100, 100, 3, 1e4, 1e4, 1e2],
        inputs=np.column_stack([dt, drive["speed"], drive["turn_rate"], directions]),
    )


def horizontal_rmse(method, drive):
    """In metres."""
    errors = (
        np.asarray(rk.filter(method, vehicle(drive), drive["range_residual"]).mean[:, :2])
        - drive["truth"][:, :2]
    )
    return np.sqrt((errors**2).sum(1).mean())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, method in (("Kalman", rk.kalman()), ("late signals", LateSignals())):
        print(f"{name}: {horizontal_rmse(method, np.load(sys.argv[1])):.1f} m")
