"""Draw the README's picture from the paper's series with both kinds of outlier."""

from pathlib import Path

import jrobkal as rk

series, model = rk.paper.realization()["ioao"], rk.paper.model()
ax = rk.plot.estimates(rk.filter(rk.switching(), model, series.observations), series.observations)
ax.lines[1].set_label("switching")
ax.plot(
    rk.filter(rk.kalman(), model, series.observations).mean,
    color="tab:orange",
    linewidth=1,
    label="Kalman",
)
ax.plot(series.states, "k--", linewidth=1, label="true state")
ax.set_xlabel("step")
ax.legend(ncols=2, loc="lower right")
ax.figure.set_size_inches(9, 3.4)
ax.figure.savefig(Path(__file__).parent.parent / "docs" / "switching.png", dpi=100)
