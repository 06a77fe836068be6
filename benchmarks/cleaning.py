"""The speed of ``clean``. Each case is meant for a fresh process with no compilation cache."""

import warnings
from functools import partial

import jax
import numpy as np
import pandas

import jrobkal as rk
from benchmarks import peers, series
from benchmarks.timing import dense_model, peak_mebibytes, readings, seconds

_MONTHS = pandas.date_range("2010", periods=144, freq="MS")


def first_call() -> None:
    """Time the first cleaning of a monthly series, beside dynamax's first filter."""
    model = dense_model("4x2")
    jax.jit(peers.dynamax_filter)(dense_model("scalar"), readings("scalar", 3))
    theirs = seconds(lambda: jax.jit(peers.dynamax_filter)(model, readings("4x2", 100)))
    first, second = (
        seconds(partial(rk.clean, pandas.Series(series.monthly(seed)[1], _MONTHS)))
        for seed in (0, 1)
    )
    print(f"first clean {first:.2f} s, {first / theirs:.1f} x dynamax; second {second:.2f} s")


def half_hourly() -> None:
    """Time the first cleaning of twelve weeks of half-hourly data, beside robust MSTL."""
    from statsmodels.tsa.seasonal import MSTL

    y = series.demand(0)[1]
    ours = seconds(partial(rk.clean, y))
    theirs = seconds(MSTL(y.to_numpy(), periods=(48, 336), stl_kwargs={"robust": True}).fit)
    print(f"half-hourly: clean {ours:.1f} s, MSTL {theirs:.1f} s")


def table(count: int = 1000) -> None:
    """Time a table of monthly series, after a smaller one that compiles what it needs."""
    warnings.simplefilter("ignore")
    frame = pandas.DataFrame({seed: series.monthly(seed)[1] for seed in range(count)}, _MONTHS)
    first = seconds(partial(rk.clean, frame.iloc[:, :100]))
    each = seconds(partial(rk.clean, frame.iloc[:, 100:])) / (count - 100)
    print(f"the first 100 series, with compiling: {first:.0f} s; each further one: {each:.3f} s")


def long_level(steps: int) -> None:
    """Time a long level with 2% bad readings and a jump: with its model named, and then chosen."""
    random = np.random.default_rng(0)
    y = 0.3 * random.normal(size=steps).cumsum() + 10 * (np.arange(steps) > steps // 2)
    y += random.normal(size=steps) * np.where(random.random(steps) < 0.02, 20, 1)
    for title, model in (
        ("named", rk.local_level),
        ("named, again", rk.local_level),
        ("chosen", None),
    ):
        elapsed = seconds(partial(rk.clean, y, model))
        print(f"{steps:,} steps, {title}: {elapsed:.1f} s, peak {peak_mebibytes():.0f} MiB")
