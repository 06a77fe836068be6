"""Outliers in patches, users' mechanisms, a method for each cell, and paired differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from jrobkal import outliers
from jrobkal.simulation.checkpoint import Checkpoint
from tests.support import close

MODEL, KEY = rk.local_level(1.0, 1.0, 0.0, 1.0), jax.random.key(0)
SIZE = {"steps": 20, "replicates": 60}


@pytest.mark.parametrize(("rate", "length"), [(0.1, 5.0), (0.3, 1.0), (0.05, 12.5)])
def test_patches_have_their_rate_and_their_mean_length(rate, length):
    hit = np.asarray(
        rk.simulate(MODEL, KEY, 200_000, outliers.additive(rate, 9.0, length=length)).ao
    )
    assert hit.mean() == pytest.approx(rate, rel=0.1)
    assert hit.sum() / (hit[1:] & ~hit[:-1]).sum() == pytest.approx(length, rel=0.1)


def test_patches_of_independent_steps_are_the_usual_outliers():
    patches = rk.simulate(MODEL, KEY, 99, outliers.additive(0.2, 9.0, length=1.25))
    close(
        patches.observations, rk.simulate(MODEL, KEY, 99, outliers.additive(0.2, 9.0)).observations
    )


def test_patches_can_be_stored(tmp_path):
    rk.save(tmp_path / "patches", outliers.additive(0.2, 9.0, length=3))
    assert rk.load(tmp_path / "patches").length == 3


def test_users_mechanisms_act_like_the_built_in_ones():
    at = jnp.arange(20) == 4

    def series(size):
        spike = outliers.readings(lambda key, y: (y + jnp.where(at[:, None], size, 0), at))
        jump = outliers.jumps(lambda key, shape: (jnp.where(at[:, None], size, 0), at))
        return rk.simulate(MODEL, KEY, 20, (spike, jump, outliers.missing(0.2)))

    usual = outliers.spikes(4, 7.0), outliers.shift(4, 7.0), outliers.missing(0.2)
    jax.tree.map(np.testing.assert_allclose, series(7.0), rk.simulate(MODEL, KEY, 20, usual))
    assert jax.grad(lambda size: series(size).states[-1, 0])(7.0) == 1


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (lambda: outliers.additive(0.1, 9.0, length=0.5), "length must be"),
        (lambda: outliers.additive(0.9, 9.0, length=2), "raise length"),
        (lambda: outliers.readings(3.0), "function must be"),
        (lambda: outliers.readings(lambda key, y: y), "outliers.readings must return two"),
        (lambda: outliers.jumps(lambda key, shape: (0.0, True)), r"shapes \(9, 1\) and \(9,\)"),
    ],
)
def test_a_bad_mechanism_is_named(scenario, message):
    with pytest.raises(ValueError, match=message):
        rk.simulate(MODEL, KEY, 9, scenario())


@pytest.mark.slow
def test_a_method_for_each_cell_gives_what_separate_studies_give():
    models = {snr: rk.local_level(snr, 1.0, 0.0, 1.0) for snr in (0.1, 1.0)}
    scenarios = {r: outliers.additive(r, 9.0, length=2) for r in (0.05, 0.2)}
    scenarios[0.1] = outliers.missing(0.1)
    each = {(snr, r): rk.rls_ao(radius=r) for snr in models for r in scenarios}
    each[1.0, 0.2] = rk.wolf()
    grid = rk.study(
        {"own": each, "kalman": rk.kalman()}, models, scenarios, KEY, **SIZE, chunk_size=30
    )
    for (snr, r), method in each.items():
        alone = rk.study({"own": method}, models[snr], {r: scenarios[r]}, KEY, **SIZE)
        close(grid.mse[snr, r]["own"], alone.mse[r]["own"])


def test_like_cells_trace_their_method_once():
    traces = []

    class Counted(rk.Method):
        share: float

        def correct(self, update):
            traces.append(None)
            return rk.Correction(self.share * update.shift)

    methods = {"own": {i: Counted(0.1 * i) for i in range(5)}}
    rk.study(methods, MODEL, dict.fromkeys(range(5), ()), KEY, **SIZE)
    # Each method is also traced once by itself, to see what it reads.
    assert len(traces) == 5 + 1


@pytest.mark.parametrize(
    ("cells", "message"), [("a", "has no cell 'b'"), ("abc", "unknown cell 'c'")]
)
def test_a_missing_or_unknown_cell_is_named(cells, message):
    with pytest.raises(ValueError, match=message):
        rk.study({"own": dict.fromkeys(cells, rk.kalman())}, MODEL, {"a": (), "b": ()}, KEY, **SIZE)


def test_every_metric_has_a_paired_difference():
    methods = {"a": rk.rls_ao(1.0), "b": rk.rls_ao(2.0)}
    scenario = outliers.additive(0.2, 9.0)
    result = rk.study(
        methods, MODEL, {"s": scenario}, KEY, **SIZE, metrics=["mae", "detection"], chunk_size=20
    )
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(60))
    runs = jax.vmap(lambda key: rk.simulate(MODEL, key, 20, scenario))(keys)
    outs = [
        rk.filter_batch(x, MODEL, runs.observations, fields=("mean", "weight"))
        for x in methods.values()
    ]

    def shares(above, below):
        ratio = above.mean() / below.mean()
        return ratio, (above - ratio * below) / below.mean()

    by_hand = {
        "mae": [shares(abs(x.mean - runs.states).mean((1, 2)), np.ones(60)) for x in outs],
        "ao_precision": [
            shares(
                *(np.sum(np.asarray(f), 1) for f in ((x.weight < 0.5) & runs.ao, x.weight < 0.5))
            )
            for x in outs
        ],
    }
    for name, (a, b) in by_hand.items():
        expected = a[0] - b[0], np.std(a[1] - b[1], ddof=1) / 60**0.5
        close(result.difference("a", "b", metric=name)["s"], expected)
    assert result.difference("a", "b", "detection")["s"]["ao_precision"][0] == pytest.approx(
        expected[0]
    )
    with pytest.raises(ValueError, match="not 'nees'"):
        result.difference("a", "b", metric="nees")


def test_a_checkpoint_without_the_paired_metrics_resumes(tmp_path, monkeypatch):
    def run(**options):
        methods = {"a": rk.kalman(), "b": rk.rls_ao(1.0)}
        return rk.study(
            methods, MODEL, {"s": ()}, KEY, **SIZE, metrics="mae", chunk_size=20, **options
        )

    def write_as_release_3_did(self, moments, is_last):
        mean, scatter = ({k: x for k, x in each.items() if k != "pairs"} for each in moments[1:3])
        write(self, moments._replace(mean=mean, scatter=scatter), is_last)
        raise KeyboardInterrupt

    write = Checkpoint.write
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "write", write_as_release_3_did)
        run(checkpoint=tmp_path / "progress")
    resumed = run(checkpoint=tmp_path / "progress")
    close(resumed.metric("mae")["s"]["b"], run().metric("mae")["s"]["b"])
    with pytest.raises(ValueError, match="an earlier release"):
        resumed.difference("a", "b", "mae")


@pytest.mark.slow
def test_tune_takes_patches_and_users_mechanisms():
    def spikes(key, y):
        hit = jax.random.bernoulli(key, 0.1, y.shape)
        return jnp.where(hit, 30.0, y), hit[:, 0]

    for scenario in (outliers.additive(0.1, 30.0, length=2), outliers.readings(spikes)):
        assert rk.tune(rk.rls_ao(9.0), MODEL, scenario, KEY, **SIZE).method.b < 3
