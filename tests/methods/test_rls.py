import jax
import numpy as np
import pytest

import jrobkal as rk
from tests.support import cases, close, dirty_data, random_model, textbook_filter, textbook_hybrid


@cases("robust_filters")
def test_reference(case):
    model = rk.linear_model(**case["model"])
    methods = {
        "kalman": rk.kalman(),
        "rls_ao": rk.rls_ao(case["b_ao"]),
        "rls_io": rk.rls_io(case["b_io"]),
        "acm": rk.acm(2.5, 2.5, 5.0),
    }
    for name, method in methods.items():
        close(rk.filter(method, model, case["y"]).mean, case["expected"][name])


@pytest.mark.parametrize(
    ("name", "p", "q", "norm"),
    [
        ("rls_ao", 3, 2, "mahalanobis"),
        ("rls_ao", 2, 3, np.array([[2.0, 0.5], [0.5, 1.0]])),
        ("rls_io", 2, 3, "mahalanobis"),
        ("rls_io", 3, 2, np.array([[2.0, 0.5], [0.5, 1.0]])),
        ("rls_io", 10, 9, "euclidean"),
        ("wolf", 3, 2, "mahalanobis"),
        ("wolf", 3, 2, "euclidean"),
    ],
)
def test_norms_and_gaps_equal_the_textbook(name, p, q, norm):
    model, y = random_model(1, p, q), dirty_data(q=q)
    close(
        rk.filter(getattr(rk, name)(1.3, norm=norm), model, y).mean,
        textbook_filter(model, y, name, 1.3, norm),
    )


@pytest.mark.parametrize(("window", "share", "needed"), [(5, 0.8, 4), (10, 0.3, 3), (1, 1.0, 1)])
def test_hybrid_equals_the_textbook(window, share, needed):
    model, y = random_model(), dirty_data()
    out = rk.filter(
        rk.rls_ioao(rk.rls_ao(1.0), rk.rls_io(1.5), window=window, share=share), model, y
    )
    final, provisional, switched = textbook_hybrid(model, y, 1.0, 1.5, window, needed)
    assert switched.any()
    close(out.mean, final)
    close(out.provisional_mean, provisional)
    close(out.switched, switched)
    close(out.predicted_mean[1:], final[:-1] @ model.transition.T)


def test_hampels_three_parts():
    model = rk.local_level(0.0, 1.0, 0.0, 3.0)
    weights = [rk.filter(rk.acm(1, 2, 4), model, [2 * d]).weight[0] for d in (0.5, 1.5, 3.0, 5.0)]
    close(weights, [1, 1 / 1.5, 0.5 / 3, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.rls_ao(1.0, radius=0.1), "only one of"),
        (lambda: rk.rls_ao(-1.0), "b must be at least 0"),
        (lambda: rk.rls_io(radius=1.5), "radius must be in"),
        (lambda: rk.rls_io(radius=(0.3, 0.1)), "low <= high"),
        (lambda: rk.rls_ao(norm="manhattan"), "norm must be one of"),
        (lambda: rk.rls_ioao(rk.rls_io(), rk.rls_ao()), "in that order"),
        (lambda: rk.rls_ioao(window=0), "window"),
        (lambda: rk.acm(3, 2, 5), "a <= b <= c"),
        (lambda: rk.wolf(0), "c must be positive"),
        (lambda: rk.switching(ao_rate=2), "ao_rate"),
        (lambda: rk.filter(rk.rls_ao([1.0, 2.0]), rk.local_level(1, 1), [0, 0, 0]), "b has shape"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "build",
    [
        rk.rls_ao,
        lambda x: rk.rls_io(radius=x),
        lambda x: rk.rls_ao(premium=-9 * x),
        lambda x: rk.rls_ioao(io=rk.rls_io(x)),
        lambda x: rk.rls_ioao(quantile=x),
        lambda x: rk.acm(c=-x),
        rk.wolf,
        lambda x: rk.switching(0, io_rate=x),
    ],
)
def test_an_invalid_traced_constant_gives_nan(build):
    means = jax.jit(
        lambda x: rk.filter(build(x), rk.local_level(1.0, 1.0, 0.0, 1.0), [0.0, 1.0]).mean
    )(-1.0)
    assert np.isnan(means).all()
