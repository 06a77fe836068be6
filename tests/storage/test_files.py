import io
import json
import os
import pickle
import stat
import warnings
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobkal as rk
from tests.support import ROOT, close, default, dirty_data, every_method, output_of, python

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
    service = {
        "method": method,
        "model": MODEL,
        "state": run(method, rk.init(method, MODEL), Y[:20])[0],
    }
    rk.save(tmp_path / "service", service)
    loaded = rk.load(tmp_path / "service")
    assert_same(loaded, service)
    assert loaded["model"].state_names == ("level", "slope")
    state = run(loaded["method"], loaded["state"], Y[20:])[0]
    jax.tree.map(close, rk.forecast(method, MODEL, state, 3), rk.forecast(method, MODEL, Y, 3))
    assert os.listdir(tmp_path) == ["service"]


def test_format_2_opens():
    stored = rk.load(ROOT / "tests" / "released" / "format_2.jrobkal")
    for name in stored["states"]:
        state = stored["states"][name]
        assert state.steps == 20
        close(run(stored["methods"][name], state, Y[20:21])[1].mean, stored["next"][name])
    close(stored["fit"].log_likelihood, -633.4646, 1e-6)
    close(stored["fit"].stderr["obs_var"], 3146, 1e-3)
    assert stored["model"].state_names == ("level", "price")


def test_what_the_first_release_pickled_can_be_saved(tmp_path):
    objects = rk.load_pickle(ROOT / "tests" / "released" / "objects.pkl")
    rk.save(tmp_path / "all", objects)
    assert_same(rk.load(tmp_path / "all"), objects)


def test_code_comes_from_like_and_numbers_from_the_file(tmp_path):
    def build(seed):
        return rk.nonlinear_model(
            eqx.nn.Linear(1, 1, key=jax.random.key(seed)), jnp.sin, 1.0 + seed, 1.0, 0.0, 1.0
        )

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
    for content, message in (
        contents | {whole[:size]: "truncated" for size in range(2, len(whole), 97)}
    ).items():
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


def test_save_syncs_the_file_and_then_its_folder(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append(stat.S_ISDIR(os.fstat(fd).st_mode)))
    rk.save(tmp_path / "model", MODEL)
    assert synced == [False, True]


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write(path, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_a_file_names_no_module_of_the_library(tmp_path):
    stored = rk.load(ROOT / "tests" / "released" / "5a36d42.jrobkal")
    rk.save(tmp_path / "all", [stored, rk.outliers.additive(0.1, 5.0), rk.steady_state(MODEL)])
    assert b"jrobkal." not in members_of(tmp_path / "all")["jrobkal.json"]


def test_a_like_with_another_function_warns(tmp_path):
    def model(transition, residual=None):
        return rk.nonlinear_model(transition, jnp.sin, 1, 1, 0, 1, residual_fn=residual)

    def decay(rate):
        return lambda x: rate * x

    def network(activation, seed=0):
        return eqx.nn.MLP(1, 1, 3, 1, activation, key=jax.random.key(seed))

    cases = [
        (model(decay(0.9)), model(lambda state: state * 0.9), model(decay(0.8))),
        (model(jnp.cos), model(jnp.cos), model(jnp.cos, jnp.subtract)),
        (model(network(jnp.tanh)), model(network(jnp.tanh, 1)), model(network(jax.nn.relu))),
    ]
    for saved, same, other in cases:
        rk.save(path := tmp_path / "own", saved)
        with warnings.catch_warnings(action="error"):
            rk.load(path, same)
        with pytest.warns(UserWarning, match="like has another function"):
            rk.load(path, other)


def test_a_file_may_not_unpack_without_bound_or_nest_deeply(tmp_path):
    rk.save(path := tmp_path / "zeros", np.zeros(10**6))
    members = members_of(path)
    write(path, members, zipfile.ZIP_DEFLATED)
    with pytest.raises(ValueError, match="would unpack to more than the limit"):
        rk.load(path)
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, claim)
    write(path, members | {"0.npy": header.getvalue()})
    with pytest.raises(ValueError, match="arrays is damaged"):
        rk.load(path)
    for depth, message in ((101, "nested over 100 levels"), (10**5, "damaged")):
        value = '{"list": [' * depth + '{"plain": 1}' + "]}" * depth
        write(path, {"jrobkal.json": f'{{"format": 3, "arrays": 0, "value": {value}}}'})
        with pytest.raises(ValueError, match=message):
            rk.load(path)
    nested = 1
    for _ in range(100):
        nested = [nested]
    rk.save(path, nested)
    assert rk.load(path) == nested
    with pytest.raises(ValueError, match="nested over 100 levels"):
        rk.save(path, [nested])


def variants(node):
    """Yield the JSON value with each of its parts in turn replaced by something else."""
    yield from (None, "x", -1, 0, [], {}, {"plain": "x"}, {"list": []})
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        for variant in variants(node[key]):
            changed = node.copy()
            changed[key] = variant
            yield changed


def test_a_malformed_description_raises_nothing_but_a_value_error(tmp_path):
    model = rk.local_level(1.0, 1.0)
    rk.save(path := tmp_path / "model", {"model": model, "method": rk.wolf()})
    members, refused = members_of(path), []
    for header in variants(json.loads(members["jrobkal.json"])):
        write(path, members | {"jrobkal.json": json.dumps(header)})
        try:
            rk.load(path)
        except ValueError as error:
            refused.append(str(error))
    assert len(refused) > 400
    assert all(message.startswith("cannot load") for message in refused)


def test_the_next_write_removes_what_a_killed_one_left(tmp_path):
    path = tmp_path / "state"
    script = f"import os, jrobkal; os.fsync = lambda _: os._exit(0); jrobkal.save({str(path)!r}, 1)"
    output_of(python("-c", script))
    assert len(os.listdir(tmp_path)) == 1
    rk.save(path, 2)
    assert os.listdir(tmp_path) == ["state"]
