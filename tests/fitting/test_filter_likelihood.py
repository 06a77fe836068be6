"""``fit`` with the likelihood of a robust filter."""

import jax
import numpy as np
import pytest

import jrobkal as rk

RUN = rk.simulate(
    rk.local_level(1.0, 4.0), jax.random.key(0), 600, rk.outliers.additive(0.05, 30.0)
)


@pytest.mark.slow
def test_the_fit_maximizes_the_filters_likelihood():
    fitted = rk.fit(rk.local_level, RUN.observations, method=rk.wolf())
    best = np.array([fitted.params["state_var"], fitted.params["obs_var"]])

    def log_likelihood(variances):
        return rk.filter(rk.wolf(), rk.local_level(*variances), RUN.observations).log_likelihood

    assert fitted.converged
    assert fitted.log_likelihood == pytest.approx(log_likelihood(best))
    errors = np.array([fitted.stderr["state_var"], fitted.stderr["obs_var"]])
    assert (abs(best - [1.0, 4.0]) < 3 * errors).all()
    # A step of one standard error costs about a half, or more if the other estimate stays.
    for move in np.vstack([np.diag(errors), -np.diag(errors)]):
        assert 0.35 < fitted.log_likelihood - log_likelihood(best + move) < 1.2


@pytest.mark.slow
def test_build_may_return_the_method():
    random = np.random.default_rng(0)
    wild = np.arange(1000) // 50 % 2 == 1
    y = (np.where(wild, 3.0, 0.1) * random.normal(size=1000)).cumsum() + random.normal(size=1000)

    def build(p):
        other = rk.local_level(p["wild"], p["noise"])
        return rk.imm([other], rk.kalman(), stay=p["stay"]), rk.local_level(p["calm"], p["noise"])

    fitted = rk.fit(build, {"calm": 0.1, "wild": 2.0, "noise": 2.0, "stay": 0.9}, y)
    assert fitted.converged
    assert fitted.method.stay == pytest.approx(0.98, abs=0.01)
    assert fitted.params["wild"] == pytest.approx(9.0, rel=0.25)
    assert fitted.log_likelihood == pytest.approx(
        rk.filter(fitted.method, fitted.model, y).log_likelihood
    )


def test_two_methods_are_an_error():
    with pytest.raises(ValueError, match="leave out the argument method"):
        rk.fit(
            lambda x: (rk.wolf(), rk.local_level(x, 1.0)), 1.0, RUN.observations, method=rk.wolf()
        )
