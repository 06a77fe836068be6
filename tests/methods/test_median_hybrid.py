import jax
import numpy as np
import pytest
from scipy.stats import siegelslopes

import jrobkal as rk
from tests.support import assert_gradient, cases, close, dirty_data


@cases("median_hybrid")
def test_reference(case):
    for variant, expected in case["expected"].items():
        close(rk.median_hybrid(case["y"], case["width"], variant), expected, 1e-10)


def test_a_wide_window_on_a_long_series_equals_scipy():
    y = np.random.default_rng(0).normal(size=400)
    expected = [
        siegelslopes(y[t - 20 : t + 21], np.arange(-20, 21)).intercept for t in range(20, 380)
    ]
    close(rk.median_hybrid(y, 41, "RM")[20:-20], expected)


def test_columns_dtype_and_gradient_across_gaps():
    y = dirty_data()
    close(rk.median_hybrid(y), np.stack([rk.median_hybrid(column) for column in y.T], 1))
    assert rk.median_hybrid(y.astype(np.float32)).dtype == np.float32
    assert_gradient(
        lambda x: jax.numpy.nansum(
            rk.median_hybrid(y[:, 0] + x[0] * np.nan_to_num(y[:, 1]) ** 2) ** 2
        ),
        [0.01],
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((8,), "odd"), ((5,), "at least 7"), ((9, "X"), "variant"), ((41,), "fewer than width")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rk.median_hybrid(np.zeros(20), *arguments)
