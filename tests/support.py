"""Shared test data, and textbook filters in NumPy to compare with."""

import contextlib
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import chi2

import jrobkal as rk

ROOT = Path(__file__).parent.parent
METHODS = (
    "kalman",
    "rls_ao",
    "rls_io",
    "rls_ioao",
    "acm",
    "wolf",
    "student",
    "switching",
    "gate",
    "huber",
    "adaptive",
)
every_method = pytest.mark.parametrize("name", METHODS)


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def cases(name):
    return pytest.mark.parametrize(
        "case", reference(name), ids=lambda case: str(case.get("name", case.get("width")))
    )


def close(actual, expected, rtol=1e-8, *, atol=None, gaps=False):
    """Assert that each entry is within ``rtol`` of the expected one, relatively.

    An entry that should be 0 is allowed the rounding of the largest one, or ``atol``. NaN is the
    library's error signal, so it fails unless ``gaps`` says that both sides have it in the same
    places.
    """
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    if atol is None:
        sizes = np.abs(expected[np.isfinite(expected) & (expected != 0)])
        # A few huge entries, such as the variances of a diffuse start, must not excuse the rest.
        atol = 1e-12 * min(sizes.max(), 1e4 * max(np.median(sizes), 1)) if sizes.size else 0
    assert expected.shape in ((), actual.shape)
    assert not gaps or np.isfinite(expected).any()
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=gaps)


def same_results(actual, expected, rtol=1e-8):
    """``close`` for each field of two results, where only an innovation may have gaps."""
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for (path, ours), theirs in zip(
        jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True
    ):
        close(ours, theirs, rtol, gaps=jax.tree_util.keystr(path) == ".innovation")


def default(name):
    return rk.adaptive(rk.student()) if name == "adaptive" else getattr(rk, name)()


def random_matrices(seed, p, q):
    random = np.random.default_rng(seed)

    def cov(size):
        root = random.normal(size=(size, size))
        return root @ root.T / size + 0.2 * np.eye(size)

    transition = 0.9 * np.linalg.qr(random.normal(size=(p, p)))[0]
    return transition, random.normal(size=(q, p)), cov(p), cov(q), random.normal(size=p), cov(p)


def random_model(seed=0, p=3, q=2):
    return rk.linear_model(*random_matrices(seed, p, q))


def dirty_data(seed=0, q=2, steps=40, gaps=True):
    """Noise with a spike, a lasting shift, and whole and partial gaps."""
    y = 2 * np.random.default_rng(seed).normal(size=(steps, q))
    y[8] += 30
    y[20:28] += 40
    if gaps:
        y[4], y[12:15], y[17, 0], y[22, -1] = np.nan, np.nan, np.nan, np.nan
    return y


def assert_gradient(function, point, tolerance=1e-5):
    """Compare the gradient of a function of a vector with central differences."""
    point, both = np.asarray(point, float), jax.jit(jax.value_and_grad(function))
    slopes = [
        (both(point + step)[0] - both(point - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(point))
    ]
    assert np.isfinite(slopes).all()
    # The differences divide the value's rounding errors by the step.
    close(both(point)[1], slopes, tolerance, atol=1e-8 * abs(both(point)[0]))


@contextlib.contextmanager
def compilations():
    """The name and the thread of each program that is compiled meanwhile."""
    seen = []

    def listen(event, duration, **details):
        if "backend_compile" in event:
            seen.append((details["fun_name"], threading.current_thread()))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(*arguments, **environment):
    """Start Python on the checkout, with JAX's default settings."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    return subprocess.Popen(
        [sys.executable, *arguments], env=environment, stdout=subprocess.PIPE, text=True
    )


def output_of(process):
    try:
        text = process.communicate(timeout=900)[0]
    finally:
        process.kill()
    assert process.returncode == 0, text
    return text


def textbook_step(model, mean, cov, y, kind, b=np.inf, norm="euclidean"):
    """One step on the observed rows alone: mean, covariance and squared Mahalanobis distance."""
    model, seen = jax.tree.map(np.asarray, model), np.isfinite(y)
    mean, cov = (
        model.transition @ mean,
        model.transition @ cov @ model.transition.T + model.state_cov,
    )
    if not seen.any():
        return mean, cov, 0.0
    z, v = model.observation[seen], model.obs_cov[seen][:, seen]
    e, delta = y[seen] - z @ mean, z @ cov @ z.T + v

    def size(vector, ideal, rows):
        if isinstance(norm, str):
            weights = (
                np.eye(len(vector)) if norm == "euclidean" else np.linalg.pinv(ideal, rcond=1e-10)
            )
        else:
            weights = norm[rows][:, rows]
        return np.sqrt(vector @ weights @ vector)

    if kind == "wolf":
        delta = z @ cov @ z.T + v * (1 + (size(e, delta, seen) / b) ** 2)
    gain = cov @ z.T @ np.linalg.inv(delta)
    shift = gain @ e
    if kind == "rls_ao":
        shift *= min(1, b / size(shift, gain @ delta @ gain.T, slice(None)))
    if kind == "rls_io":
        noise = e - z @ shift
        kept = min(1, b / size(noise, v @ np.linalg.inv(delta) @ v, seen))
        # Mahalanobis's norm weighs redundant sensors in their own standard deviations.
        unit = np.diag(np.diag(delta) ** -0.5 if str(norm) == "mahalanobis" else np.ones(len(e)))
        inverse = unit @ np.linalg.pinv(unit @ z @ cov @ z.T @ unit, rcond=1e-10) @ unit
        shift += cov @ z.T @ inverse @ ((1 - kept) * noise)
    return mean + shift, cov - gain @ z @ cov, e @ np.linalg.solve(delta, e)


def textbook_filter(model, ys, *options):
    mean, cov, means = np.asarray(model.initial_mean), np.asarray(model.initial_cov), []
    for y in ys:
        mean, cov, _ = textbook_step(model, mean, cov, y, *options)
        means.append(mean)
    return np.array(means)


def textbook_hybrid(model, ys, b_ao, b_io, window, needed):
    """rLS.IOAO's final and provisional estimates, and the steps that were replaced."""
    io, final = textbook_filter(model, ys, "rls_io", b_io), np.zeros((len(ys), model.state_dim))
    mean, cov = np.asarray(model.initial_mean), np.asarray(model.initial_cov)
    provisional, flags, switched = [], [], np.zeros(len(ys), bool)
    for t, y in enumerate(ys):
        final[t], cov, distance = textbook_step(model, mean, cov, y, "rls_ao", b_ao)
        flags.append(distance > chi2.ppf(0.99, max(np.isfinite(y).sum(), 1)))
        if sum(flags[-window:]) >= needed:
            recent = slice(max(t - window + 1, 0), t + 1)
            final[recent], switched[recent], flags = io[recent], True, []
        provisional.append(mean := final[t].copy())
    return final, np.array(provisional), switched
