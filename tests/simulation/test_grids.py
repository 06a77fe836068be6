import jax
import numpy as np
import pytest

import jrobkal as rk
from tests.support import close, compilations

pytestmark = pytest.mark.core
KEY = jax.random.key(0)
METHODS = {"kalman": rk.kalman(), "rls_ao": rk.rls_ao()}
MODELS = {snr: rk.local_level(snr, 1.0, 0.0, 1.0) for snr in (0.1, 1.0)}
SCENARIOS = {
    (rate, size): rk.outliers.additive(rate, size) for rate in (0.05, 0.2) for size in (3, 10)
}
OPTIONS = {"steps": 20, "replicates": 50, "metrics": "coverage"}
LEVELS = ("snr", "rate", "size")


@pytest.fixture(scope="module")
def grid():
    return rk.study(METHODS, MODELS, SCENARIOS, KEY, **OPTIONS, levels=LEVELS)


def test_a_cell_equals_the_same_study_alone(grid):
    for snr, rate, size in [(0.1, 0.2, 3), (1.0, 0.05, 10)]:
        alone = rk.study(METHODS, MODELS[snr], {"": SCENARIOS[rate, size]}, KEY, **OPTIONS)
        cell = snr, rate, size
        close(grid.mse_by_step[cell]["rls_ao"], alone.mse_by_step[""]["rls_ao"])
        close(grid.stderr[cell]["kalman"], alone.stderr[""]["kalman"])
        close(grid.metric("coverage")[cell]["rls_ao"], alone.metric("coverage")[""]["rls_ao"])
        close(grid.difference(*METHODS)[cell], alone.difference(*METHODS)[""])


@pytest.mark.slow
def test_models_and_scenarios_may_differ_in_structure():
    models = {"a": MODELS[0.1], "b": rk.local_linear_trend(1.0, 0.1, 1.0), "c": MODELS[1.0]}
    scenarios = {"gaps": rk.outliers.missing(0.2), "ideal": (), "AO": SCENARIOS[0.2, 3]}
    methods = {"": rk.rls_ao(1.0)}
    grid = rk.study(methods, models, scenarios, KEY, **OPTIONS, chunk_size=20)
    assert grid.levels == ("model", "scenario")
    for name, model in models.items():
        alone = rk.study(methods, model, scenarios, KEY, **OPTIONS)
        close([grid.mse[name, x][""] for x in scenarios], [alone.mse[x][""] for x in scenarios])


def test_other_values_compile_nothing(grid):
    models = {snr: rk.local_level(snr, 2.0, 0.0, 1.0) for snr in (0.3, 3.0)}
    with compilations() as seen:
        rk.study(METHODS, models, SCENARIOS, KEY, **OPTIONS, levels=LEVELS)
    assert not seen


def test_a_grid_has_a_column_for_each_level_and_can_be_stored(grid, tmp_path):
    rk.save(tmp_path / "grid", grid)
    frame = rk.load(tmp_path / "grid").to_frame()
    assert list(frame.columns[:5]) == [*LEVELS, "method", "mse"]
    row = frame.query("snr == 1 and rate == 0.2 and size == 10 and method == 'rls_ao'")
    assert row["mse"].item() == grid.mse[1.0, 0.2, 10]["rls_ao"]


def test_a_grid_resumes_from_its_own_checkpoint_alone(grid, tmp_path):
    options = OPTIONS | {"levels": LEVELS, "checkpoint": tmp_path / "progress"}
    for _ in range(2):
        resumed = rk.study(METHODS, MODELS, SCENARIOS, KEY, **options)
        close(resumed.to_frame()["mse"], grid.to_frame()["mse"])
    with pytest.raises(ValueError, match="study"):
        rk.study(METHODS, MODELS | {1.0: MODELS[0.1]}, SCENARIOS, KEY, **options)


def test_the_plot_has_a_panel_for_each_value_and_a_curve_for_each_method(grid):
    panels = rk.plot.comparison(grid, x="rate", by="snr")
    assert [panel.get_title() for panel in panels] == ["snr=0.1", "snr=1"]
    curve = next(line for line in panels[1].lines if line.get_label() == "rls_ao, size=10")
    expected = [[rate, grid.mse[1.0, rate, 10]["rls_ao"]] for rate in (0.05, 0.2)]
    close(curve.get_xydata(), np.array(expected))


@pytest.mark.parametrize(
    ("scenarios", "levels", "message"),
    [
        (SCENARIOS, ("snr", "rate"), "has 3 values"),
        ({(0.1, 3): (), 0.2: ()}, LEVELS, "differ in length"),
        (SCENARIOS, ("snr", "rate", "rate"), "must differ"),
    ],
)
def test_keys_that_do_not_fit_the_levels_are_refused(scenarios, levels, message):
    with pytest.raises(ValueError, match=message):
        rk.study(METHODS, MODELS, scenarios, KEY, **OPTIONS, levels=levels)
