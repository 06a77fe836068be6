import json
import socket

import jax
import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.api import UnobservedComponents

import jrobkal as rk
from jrobkal import outliers
from tests.simulation import small_study
from tests.support import assert_gradient, close, output_of, python

KEY, LEVEL = jax.random.key(0), rk.paper.model()


def test_a_study_equals_a_loop_over_replicates():
    wrong, method = rk.local_level(0.2, 1.0, 0.0, 1.0), rk.rls_ao(1.0)
    scenarios = {"gaps": (outliers.missing(0.2),), "ao": (outliers.additive(0.2, 10.0),)}
    methods = {
        "method": method,
        "function": lambda model, y: rk.filter(method, model, y),
        "numpy": lambda model, y: np.nan_to_num(np.asarray(y))[:, 0],
    }
    result = rk.study(
        methods,
        LEVEL,
        scenarios,
        KEY,
        steps=12,
        replicates=25,
        chunk_size=7,
        exclude=[3],
        filter_model=wrong,
    )
    for name, scenario in scenarios.items():
        series = [rk.simulate(LEVEL, jax.random.fold_in(KEY, i), 12, scenario) for i in range(25)]
        outs, states = (
            [rk.filter(method, wrong, each.observations) for each in series],
            np.array([each.states for each in series]),
        )

        def errors(estimates, states=states):
            return np.delete((np.array(estimates) - states) ** 2, 3, axis=1).mean((1, 2))

        for label in ("method", "function"):
            close(result.mse[name][label], errors([out.mean for out in outs]).mean())
            close(result.stderr[name][label], stats.sem(errors([out.mean for out in outs])))
            close(
                result.prediction_mse[name][label],
                errors([out.predicted_mean for out in outs]).mean(),
            )
        close(
            result.mse_by_step[name]["method"],
            ((np.array([out.mean for out in outs]) - states) ** 2).mean((0, 2)),
        )
        close(
            result.mse[name]["numpy"],
            errors([np.nan_to_num(each.observations) for each in series]).mean(),
        )
    close(result.to_frame().loc[("ao", "numpy"), "mse"], result.mse["ao"]["numpy"])
    assert f"{result.mse['ao']['method']:#.4g} ±" in str(result)


def test_numpy_functions_of_any_style():
    def assigns(model, y):
        clipped = y.copy()
        clipped[y > 1] = 1
        return clipped

    def masks(model, y):
        return np.minimum(y, 1) + 0 * y[y > -np.inf].sum()

    def peer(model, y):
        level = UnobservedComponents(y, "llevel")
        level.initialize_known(np.zeros(1), model.initial_cov + model.state_cov)
        return level.filter([model.obs_cov[0, 0], model.state_cov[0, 0]]).filtered_state.T

    methods = {"assigns": assigns, "masks": masks, "peer": peer}
    methods |= {"traced": lambda model, y: jax.numpy.minimum(y, 1), "kalman": rk.kalman()}
    mse = rk.study(methods, LEVEL, {"": ()}, KEY, steps=12, replicates=5).mse[""]
    close(
        [mse["assigns"], mse["masks"], mse["peer"]], [mse["traced"], mse["traced"], mse["kalman"]]
    )
    with pytest.raises(ZeroDivisionError):
        rk.study({"": lambda model, y: 1 / 0}, LEVEL, {"": ()}, KEY, steps=12, replicates=5)


@pytest.mark.slow
def test_float32_sums_do_not_drift():
    model = rk.local_level(np.float32(0), 1.0, 0.0, 0.0)
    off_by_a_tenth = {"": lambda model, y: 0 * y + 0.1}
    result = rk.study(
        off_by_a_tenth, model, {"": ()}, KEY, steps=1, replicates=3_000_000, chunk_size=1000
    )
    np.testing.assert_allclose(result.mse[""][""], 0.01, rtol=2e-6)


@pytest.mark.slow
def test_a_study_is_differentiable():
    def mse(x):
        scenario = {"": outliers.additive(0.2, x[1])}
        return rk.study(
            {"": rk.rls_ao(x[0])}, LEVEL, scenario, KEY, steps=10, replicates=20, chunk_size=8
        ).mse[""][""]

    assert_gradient(mse, [1.0, 5.0])
    close(jax.jit(mse)(np.array([1.0, 5.0])), mse([1.0, 5.0]))


def test_the_progress_bar_shows_on_request_only(capsys):
    small_study.run()
    assert not capsys.readouterr().err
    small_study.run(progress=True)
    assert "101/101" in capsys.readouterr().err


def assert_matches_one_device(process, devices):
    result = json.loads(output_of(process).splitlines()[-1])
    assert result["devices"] == devices
    close(result["values"], small_study.run(), 1e-12)
    close(result["alone"], result["values"], 1e-12)


@pytest.mark.slow
def test_virtual_devices_equal_one():
    assert_matches_one_device(python(small_study.__file__, JAX_NUM_CPU_DEVICES="3"), 3)


@pytest.mark.slow
def test_two_processes_equal_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [python(small_study.__file__, str(port), str(rank)) for rank in range(2)]
    try:
        for process in processes:
            assert_matches_one_device(process, 2)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ([rk.kalman()], {}, "dict by name"),
        ({"a": lambda model, y: y[1:]}, {}, "returned shape"),
        ({"a": rk.kalman()}, {"exclude": [9]}, "exclude"),
        ({"a": rk.kalman()}, {"devices": 99}, "devices"),
        ({"a": rk.kalman()}, {"filter_model": rk.constant_velocity(1, 1, 1)}, "filter_model"),
    ],
)
def test_bad_arguments_are_named(methods, options, message):
    with pytest.raises(ValueError, match=message):
        rk.study(methods, LEVEL, {"": ()}, KEY, steps=5, replicates=2, **options)
