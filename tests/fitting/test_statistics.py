import pickle

import jax
import numpy as np
import pytest
from statsmodels.datasets import nile
from statsmodels.tsa.api import UnobservedComponents

import jrobkal as rk
from tests.support import close

NILE = nile.load_pandas().data["volume"]
pytestmark = pytest.mark.slow


def test_the_nile_agrees_with_statsmodels():
    fitted = rk.fit(rk.local_level, NILE, method=rk.kalman())
    model = UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    peer = model.smooth([fitted.params["obs_var"], fitted.params["state_var"]], cov_type="approx")
    close([fitted.log_likelihood, fitted.aic, fitted.bic], [peer.llf, peer.aic, peer.bic])
    close([fitted.stderr["obs_var"], fitted.stderr["state_var"]], peer.bse, 1e-3)
    assert all(text in fitted.summary() for text in ("-633.46", "3146", "1280", "state_var"))
    assert len(fitted) == 5
    close(pickle.loads(pickle.dumps(fitted)).stderr["obs_var"], fitted.stderr["obs_var"])
    with pytest.raises(AttributeError, match="no statistics"):
        _ = jax.tree.map(lambda x: x, fitted).aic


def test_a_variance_has_its_closed_form_error_and_one_at_zero_has_none():
    noise = np.random.default_rng(0).normal(size=101)
    fitted = rk.fit(rk.local_level, np.diff(noise) + 40 * (np.arange(100) == 50))
    assert fitted.params["state_var"] == 0
    assert np.isnan(fitted.stderr["state_var"])
    close(fitted.stderr["obs_var"], fitted.params["obs_var"] * (2 / 98) ** 0.5, 0.02)


def test_statistics_under_vmap_and_with_a_held_parameter():
    def statistics(y):
        fitted = rk.fit(
            rk.local_level, {"obs_var": 15098.5}, y, method=rk.kalman(), fixed="obs_var"
        )
        return fitted.aic, fitted.stderr["obs_var"], fitted.stderr["state_var"]

    mapped = jax.vmap(statistics)(np.stack([NILE, NILE[::-1]]))
    close(np.transpose(mapped), [statistics(NILE.values)] * 2, 1e-3)
    close(mapped[1], 0)
