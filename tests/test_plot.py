from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jrobkal as rk
from tests.support import close

LEVEL = rk.paper.model()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def drawn(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): line for line in ax.lines}


def test_estimates_mark_outliers_on_the_users_time_axis():
    y = pd.Series([0.0] * 6 + [30.0] + [0.0] * 6 + [30.0] * 6, pd.date_range("2020", periods=19))
    out, ax = rk.filter(rk.switching(), LEVEL, y), pyplot.subplots()[1]
    assert rk.plot.estimates(out, y, model=LEVEL, ax=ax) is ax
    lines = drawn(ax)
    close(lines["estimate"].get_ydata(), out.mean[:, 0])
    assert list(lines["AO"].get_xdata()) == [y.index[6]]
    assert list(lines["IO"].get_xdata()) == [y.index[13]]
    assert "AO" not in drawn(
        rk.plot.estimates(rk.filter(rk.rls_io(), LEVEL, y), method=rk.rls_io())
    )
    with pytest.raises(ValueError, match="y has 3 steps"):
        rk.plot.estimates(out, y[:3])


@pytest.mark.slow
def test_the_other_pictures_show_their_numbers():
    upper, _ = rk.plot.paper_figure("ao")
    close(drawn(upper)["state"].get_ydata(), rk.paper.realization()["ao"].states[:, 0])
    radii, premiums = drawn(rk.plot.tradeoff(LEVEL))["rLS.AO"].get_data()
    close(rk.height_for_premium(LEVEL, premiums[0]), rk.height_for_radius(LEVEL, radii[0]), 1e-6)
    study = rk.study(
        {"kalman": rk.kalman()}, LEVEL, {"ideal": ()}, jax.random.key(0), steps=5, replicates=9
    )
    close(rk.plot.comparison(study).lines[0].get_ydata()[0], study.mse["ideal"]["kalman"])
    close(rk.plot.trace(SimpleNamespace(losses=np.array([3.0, 1.0]))).lines[0].get_ydata(), [3, 1])
