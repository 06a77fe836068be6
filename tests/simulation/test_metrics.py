"""A study's metrics, paired differences and checkpoints."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from jrobkal import outliers
from tests.support import close, output_of, python, random_model

KEY, LEVEL = jax.random.key(0), rk.local_level(1.0, 1.0, 0.0, 1.0)
DIRTY = outliers.additive(0.1, 20.0), outliers.shift(12, 15.0)


def replicates(model, scenario, steps, count):
    return [rk.simulate(model, jax.random.fold_in(KEY, i), steps, scenario) for i in range(count)]


def test_kalmans_metrics_have_their_closed_forms():
    model, names = random_model(), ("mae", "coverage", "nees")
    result = rk.study(
        {"k": rk.kalman()}, model, {"": ()}, KEY, steps=20, replicates=2000, metrics=names
    )
    deviations = np.sqrt(np.diagonal(rk.filter(rk.kalman(), model, np.zeros((20, 2))).cov, 0, 1, 2))
    for name, expected in zip(
        names, ((2 / np.pi) ** 0.5 * deviations.mean(), 0.95, 1), strict=True
    ):
        error = result.metric_stderr(name)[""]["k"]
        assert abs(result.metric(name)[""]["k"] - expected) < 3.5 * error < 0.03 * expected
    assert list(result.to_frame())[4:6] == ["mae", "mae_stderr"]
    assert rk.plot.comparison(result, metric="nees").get_ylabel() == "nees"


def test_metrics_and_differences_are_those_of_the_replicates(tmp_path):
    methods = {"acm": rk.acm(), "kalman": rk.kalman(), "median": lambda _, y: rk.median_hybrid(y)}
    own = {
        "largest": lambda out, run: jnp.abs(out.mean - run.states).max(),
        "trust": lambda out, _: 2 * out.weight,
    }
    options = {
        "steps": 20,
        "replicates": 30,
        "chunk_size": 7,
        "metrics": ("detection", "nees", own),
    }
    rk.save(tmp_path / "study", rk.study(methods, LEVEL, {"": DIRTY}, KEY, **options))
    result, runs = rk.load(tmp_path / "study"), replicates(LEVEL, DIRTY, 20, 30)
    errors = {
        name: np.array(
            [rk.filter(methods[name], LEVEL, x.observations).mean - x.states for x in runs]
        )[..., 0]
        for name in ("acm", "kalman")
    }
    gaps, largest = (
        np.mean(errors["acm"] ** 2 - errors["kalman"] ** 2, 1),
        np.abs(errors["acm"]).max(1),
    )
    close(result.difference("acm", "kalman")[""], [gaps.mean(), gaps.std(ddof=1) / 30**0.5])
    close(result.metric("largest")[""]["acm"], largest.mean())
    close(result.metric_stderr("largest")[""]["acm"], largest.std(ddof=1) / 30**0.5)

    flags = np.array([rk.filter(rk.acm(), LEVEL, x.observations).weight < 0.5 for x in runs])
    bad = np.array([x.ao for x in runs])
    found, (hits, flagged) = result.metric("detection")[""], ((flags & bad).sum(1), flags.sum(1))
    close(
        [found["acm"]["ao_precision"], found["acm"]["ao_recall"]],
        hits.sum() / np.array([flags.sum(), bad.sum()]),
    )
    residuals = hits - found["acm"]["ao_precision"] * flagged
    close(
        result.metric_stderr("ao_precision")[""]["acm"],
        residuals.std(ddof=1) / 30**0.5 / flagged.mean(),
    )
    assert found["kalman"]["io_delay"] < 1 < 4 < found["acm"]["io_delay"]
    for name in ("trust", "nees", "ao_recall"):
        assert np.isnan(result.metric(name)[""]["median"])
    close(result.metric("trust")[""]["kalman"], 2)


def test_a_metric_sees_the_values_of_its_call():
    settings = {"factor": 1.0}
    metrics = {"own": lambda out, _: settings["factor"] * out.weight}
    for settings["factor"] in (1.0, 3.0):
        result = rk.study(
            {"": rk.kalman()}, LEVEL, {"": ()}, KEY, steps=3, replicates=2, metrics=metrics
        )
        close(result.metric("own")[""][""], settings["factor"])


def test_a_filter_with_other_states_is_judged_on_the_signal():
    trend = rk.local_linear_trend(1.0, 0.1, 1.0, [0.0, 0.0], 1.0)
    methods = {"true": rk.kalman(), "level": rk.kalman()}
    result = rk.study(
        methods,
        trend,
        {"": ()},
        KEY,
        steps=20,
        replicates=9,
        filter_model={"level": LEVEL},
        metrics="coverage",
    )
    for name, model in (("true", trend), ("level", LEVEL)):
        errors = [
            rk.filter(rk.kalman(), model, x.observations).mean[:, 0] - x.states[:, 0]
            for x in replicates(trend, (), 20, 9)
        ]
        close(result.mse[""][name], np.mean(np.square(errors)))


def test_each_coordinate_has_its_own_rate_and_scale():
    model = rk.linear_model(1.0, np.ones((3, 1)), 0.0, 1.0, 0.0, 0.0)
    ideal = rk.simulate(model, KEY, 5000).observations
    factors = (
        rk.simulate(model, KEY, 5000, outliers.additive([0, 0.1, 0.5], [9, 2, 3])).observations
        / ideal
    )
    close((factors > 1.5).mean(0), [0, 0.1, 0.5], 0.1)
    close(factors.max(0), [1, 2, 3])


STUDY = """
import sys, jax, jrobkal as rk
methods = {"rls": rk.rls_ao(1.5), "median": lambda model, y: rk.median_hybrid(y, 3, "MED")}
result = rk.study(
    methods, rk.local_level(1.0, 1.0), {"": rk.outliers.additive(0.1, 9.0)}, jax.random.key(0),
    steps=20, replicates=300_000, chunk_size=int(sys.argv[2]), checkpoint=sys.argv[1] or None,
    metrics=("mae", {"last": lambda out, run: out.mean[-1, 0] ** 2}),
)
print(*result.to_frame().fillna(0).to_numpy().ravel())
"""


@pytest.mark.slow
def test_a_killed_study_resumes_on_other_devices(tmp_path):
    path = tmp_path / "progress"
    process = python("-c", STUDY, str(path), "3")
    while not path.exists() and process.poll() is None:
        time.sleep(0.05)
    process.kill()
    assert process.communicate()[0] == ""
    resumed = python("-c", STUDY, str(path), "5000", JAX_NUM_CPU_DEVICES="2")
    unbroken = python("-c", STUDY, "", "5000")
    close(*(np.array(output_of(each).split(), float) for each in (resumed, unbroken)), 1e-4)


def test_a_foreign_or_damaged_checkpoint_is_refused_and_kept(tmp_path):
    def run(method=None, key=KEY, name="rls", count=10):
        methods = {name: method or rk.rls_ao(1.0)}
        return rk.study(methods, LEVEL, {"": ()}, key, steps=3, replicates=count, checkpoint=path)

    path = tmp_path / "progress"
    close(run().mse[""]["rls"], run().mse[""]["rls"], 0)
    whole = path.read_bytes()
    for other in (
        {"method": rk.rls_ao(2.0)},
        {"method": rk.rls_io(1.0)},
        {"key": jax.random.key(1)},
        {"name": "x"},
        {"count": 11},
    ):
        with pytest.raises(ValueError, match="not the checkpoint of this study"):
            run(**other)
    assert path.read_bytes() == whole
    altered = whole.replace(b"NUMPY", b"NUMPI", 1)
    for damaged in (whole[:-30], altered, b""):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            run()
        assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ("rmse", "metrics must be"),
        ({"a": 1}, "must be a function"),
        ({"a": lambda out, _: out.mean[1:]}, "returned shape"),
    ],
)
def test_bad_metrics_are_named(metrics, message):
    with pytest.raises(ValueError, match=message):
        rk.study({"": rk.kalman()}, LEVEL, {"": ()}, KEY, steps=3, replicates=2, metrics=metrics)


def test_a_metrics_own_fault_is_not_taken_for_a_lacking_field():
    def run(metric):
        size = {"steps": 3, "replicates": 2, "filter_model": rk.local_linear_trend(1.0, 1.0, 1.0)}
        result = rk.study({"": rk.kalman()}, LEVEL, {"": ()}, KEY, **size, metrics={"a": metric})
        return result.metric("a")[""][""]

    assert np.isnan(run(lambda out, _: out.mean @ np.ones(2) * out.ao_probability))
    with pytest.raises(TypeError):
        run(lambda out, _: out.mean @ np.ones(1))
