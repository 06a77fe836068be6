import json
import os
import pickle
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from tests.support import METHODS, ROOT, close, default, dirty_data, every_method

MODEL, Y = rk.local_linear_trend(0.3, 0.02, 1.0), dirty_data(q=1)[:, 0]


class Gate(rk.Method):
    limit: float

    def correct(self, update):
        return rk.Correction(jnp.where(update.distance < self.limit, update.shift, 0))


def run(method, state, readings):
    for reading in readings:
        state, out = rk.step(method, MODEL, state, reading)
    return state, out


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@every_method
def test_a_saved_service_goes_on_and_forecasts_like_an_unbroken_one(name, tmp_path):
    method = default(name)
    service = {"method": method, "model": MODEL, "state": run(method, rk.init(method, MODEL), Y[:20])[0]}
    rk.save(tmp_path / "service", service)
    loaded = rk.load(tmp_path / "service")
    assert_same(loaded, service)
    assert loaded["model"].state_names == ("level", "slope")
    state = run(loaded["method"], loaded["state"], Y[20:])[0]
    if name in ("rls_ioao", "switching"):
        jax.tree.map(close, rk.forecast(method, MODEL, state, 3), rk.forecast(method, MODEL, Y, 3))
    assert os.listdir(tmp_path) == ["service"]


def test_format_2_opens():
    stored = rk.load(ROOT / "tests" / "released" / "format_2.jrobkal")
    for name in METHODS:
        state = stored["states"][name]
        assert state.steps == 20
        close(run(stored["methods"][name], state, Y[20:21])[1].mean, stored["next"][name])
    close(stored["fit"].log_likelihood, -633.4646, 1e-6)
    close(stored["fit"].stderr["obs_var"], 3146, 1e-3)
    assert stored["model"].state_names == ("level", "price")


def test_what_the_first_release_pickled_can_be_saved(tmp_path):
    objects = pickle.loads((ROOT / "tests" / "released" / "objects.pkl").read_bytes())
    rk.save(tmp_path / "all", objects)
    assert_same(rk.load(tmp_path / "all"), objects)


def test_code_comes_from_like_and_numbers_from_the_file(tmp_path):
    def build(seed):
        return rk.nonlinear_model(eqx.nn.Linear(1, 1, key=jax.random.key(seed)), jnp.sin, 1.0 + seed, 1.0, 0.0, 1.0)

    rk.save(path := tmp_path / "own", (Gate(np.inf), build(0)))
    with pytest.raises(ValueError, match="pass like"):
        rk.load(path)
    assert_same(rk.load(path, (Gate(1.0), build(1))), (Gate(np.inf), build(0)))
    with pytest.raises(ValueError, match="holds a Gate where like has a Kalman"):
        rk.load(path, (rk.kalman(), build(1)))


def test_a_damaged_or_foreign_file_is_named(tmp_path):
    rk.save(path := tmp_path / "model", MODEL)
    whole = path.read_bytes()
    flipped = whole.replace(np.float64(0.3).tobytes(), np.float64(0.4).tobytes())
    np.savez(tmp_path / "arrays.npz", a=[1])
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("jrobkal.json", json.dumps({"format": 99}))
    contents = {
        b"": "empty",
        flipped: "damaged",
        pickle.dumps(MODEL): "not written by",
        (tmp_path / "arrays.npz").read_bytes(): "not written by",
        (tmp_path / "newer").read_bytes(): "upgrade",
    }
    for content, message in (contents | {whole[:size]: "truncated" for size in range(2, len(whole), 97)}).items():
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"cannot load .*model: .*{message}"):
            rk.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    rk.save(path := tmp_path / "model", MODEL)
    with pytest.raises(ValueError, match="got FilterResult"):
        rk.save(path, rk.filter(rk.kalman(), MODEL, Y))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        rk.save(path, rk.kalman())
    assert_same(rk.load(path), MODEL)
    assert os.listdir(tmp_path) == ["model"]
