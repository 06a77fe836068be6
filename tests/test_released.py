"""What users stored, or drew from a seed, with earlier releases."""

import jax
import numpy as np
import pytest

import jrobkal as rk
from jrobkal import outliers
from tests.support import ROOT, close

FOLDER = ROOT / "tests" / "released"
OBJECTS = rk.load_pickle(FOLDER / "objects.pkl")
STATES = np.load(FOLDER / "online_states.npz")


def whole_states():
    return rk.load_pickle(FOLDER / "whole_states.pkl")


def seeded():
    """One draw with each kind of outlier, some twice; a study; a least favorable sample."""
    model, key = rk.local_level([1.0, 2.0], 1.0, 0.0, 1.0), jax.random.key(7)
    scenario = (
        outliers.missing(0.1),
        outliers.additive(0.2, 10.0),
        outliers.additive(0.1, 3.0, df=3),
        outliers.innovation(0.2, 5.0),
        outliers.substitutive(0.1, jax.random.cauchy),
        outliers.substitutive(0.1, 99.0),
        outliers.missing([0.1, 0.2]),
        outliers.spikes(3, 5.0),
        outliers.shift(4, 5.0),
        outliers.trend(5, 8, 1.0),
        outliers.hold(10, 12, 0.0),
    )
    series = rk.simulate(model, key, 60, scenario)
    study = rk.study({"": rk.kalman()}, model, {"": scenario[1:4]}, key, steps=10, replicates=20)
    return {
        "states": series.states,
        "observations": series.observations,
        "mse": study.mse_by_step[""][""],
        "least_favorable": rk.least_favorable_sample(key, rk.local_level(1.0, 1.0), 0.1, 5),
    }


def test_seeded_results_stay():
    stored = np.load(FOLDER / "seeded.npz")
    for name, values in seeded().items():
        close(values, stored[name], 1e-12, gaps=True)


@pytest.mark.parametrize("model_name", ["level", pytest.param("track", marks=pytest.mark.slow)])
@pytest.mark.parametrize("method_name", OBJECTS["methods"])
def test_a_stored_online_state_goes_on(model_name, method_name):
    method, model = OBJECTS["methods"][method_name], OBJECTS["models"][model_name]
    prefix = f"{model_name}/{method_name}/"
    leaves = [STATES[name] for name in sorted(STATES) if name.startswith(prefix + "leaf")]
    for stored in (leaves, whole_states()[model_name, method_name]):
        state, means = rk.upgrade(method, model, stored), []
        for reading in STATES[f"{model_name}/y"][30:]:
            state, out = rk.step(method, model, state, reading)
            means.append(out.mean)
        if method_name.startswith("switching"):
            # Its model has since been improved, so it goes on as an unbroken run of today's does.
            unbroken = rk.filter(method, model, STATES[f"{model_name}/y"])
            deviation = np.sqrt(
                np.diagonal(rk.filter(rk.kalman(), model, np.zeros((40, model.obs_dim))).cov[-1])
            )
            assert (
                np.abs(np.array(means) - unbroken.provisional_mean[30:]) < deviation[None]
            ).all()
        else:
            close(means, STATES[prefix + "mean"])


def test_a_pickled_fit_opens_and_filters():
    params, model, method, converged, losses = OBJECTS["fit"]
    assert converged
    assert np.isfinite(losses).all()
    close(model.obs_cov, [[params["obs_var"]]])
    assert np.isfinite(rk.filter(method, model, STATES["level/y"]).mean).all()


def test_a_pickled_nonlinear_model_filters_as_it_did():
    model, means = whole_states()["nonlinear"]
    close(rk.filter(rk.kalman(), model, STATES["level/y"]).mean, means)


def test_a_state_that_load_cannot_convert_names_the_remedy():
    given = OBJECTS["methods"]["rls_ioao"], OBJECTS["models"]["level"]
    with pytest.raises(ValueError, match="upgrade"):
        rk.step(*given, whole_states()["level", "rls_ioao"], 0.0)
    with pytest.raises(ValueError, match="2 leaves"):
        rk.upgrade(*given, [0, 0.0])


LATER = {
    name: (rk.load_pickle if name.endswith("pkl") else rk.load)(FOLDER / name)
    for name in ("5a36d42.jrobkal", "5a36d42.pkl", "819cbcb.jrobkal", "63cab61.jrobkal")
}


@pytest.mark.parametrize(
    "key",
    [
        pytest.param(key, marks=[] if key.startswith("track") else [pytest.mark.slow])
        for key in LATER["63cab61.jrobkal"]["online"]
    ],
)
def test_a_state_of_a_later_format_goes_on(key, tmp_path):
    entries = [stored["online"][key] for stored in LATER.values() if key in stored["online"]]
    rk.save(tmp_path / "again", entries[-1])
    again = rk.load(tmp_path / "again")
    for entry in (*entries, again):
        state = entry["state"]
        for reading, mean in zip(entry["y"], entry["mean"], strict=True):
            state, out = rk.step(entry["method"], entry["model"], state, reading)
            close(out.mean, mean)
        close(out.cov if entry is entries[-1] or entry is again else out.ideal_cov, entry["cov"])


@pytest.mark.parametrize("name", LATER)
def test_the_fits_of_later_formats_open_whole(name):
    fits = LATER[name]["fits"]
    assert fits["robust"]["fit"].method.checks_noise
    for entry in fits.values():
        close(entry["fit"].aic, entry["aic"])
        assert "stderr" in entry["fit"].summary()
    fit, y = fits["gaussian"]["fit"], fits["gaussian"]["y"]
    close(rk.filter(fit.method, fit.model, y).log_likelihood, fit.log_likelihood)


def test_a_state_stored_before_its_start_was_identified_goes_on():
    # Earlier releases kept the diffuse directions as a projector, with a column for each state.
    step = rk.regression(np.arange(40) > 12)
    model = rk.combine(rk.local_level(0.1, 1.0), rk.seasonal(12, 0.1, harmonics=2), step)
    method, y = rk.kalman(), np.random.default_rng(0).normal(size=40)
    for pause in range(1, 6):
        state = rk.init(method, model)
        for t, reading in enumerate(y):
            if t == pause:
                cov = state.carry.factor
                span = np.asarray(cov.diffuse.span)
                noise = 1e-17 * np.random.default_rng(0).normal(size=span.shape)
                projector = span @ np.linalg.pinv(span, 1e-10) + noise * span.any(1)[:, None]
                projector[5, :5] = projector[:5, 5] = 0
                cov = cov._replace(diffuse=cov.diffuse._replace(span=projector))
                stored = state._replace(carry=state.carry._replace(factor=cov))
                state = rk.upgrade(method, model, stored)
            state, out = rk.step(method, model, state, reading)
        close(out.mean, rk.filter(method, model, y).mean[-1])
