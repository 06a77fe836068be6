"""The paper's model, scenarios, methods and data."""

import json
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jrobkal.inference.filtering import filter
from jrobkal.methods.acm import acm
from jrobkal.methods.kalman import kalman
from jrobkal.methods.median_hybrid import median_hybrid
from jrobkal.methods.rls_ao import rls_ao
from jrobkal.methods.rls_io import rls_io
from jrobkal.methods.rls_ioao import rls_ioao
from jrobkal.models.base import Model
from jrobkal.models.linear import LinearModel
from jrobkal.models.structural import local_level
from jrobkal.simulation import outliers
from jrobkal.simulation.simulate import Scenario, Simulation, simulate

STEPS = 50


def model() -> LinearModel:
    """Return the local level with unit variances and a standard normal prior."""
    return local_level(1.0, 1.0, 0.0, 1.0)


def scenarios() -> dict[str, Scenario]:
    """Return the paper's four scenarios.

    ``ideal`` has no outliers, ``io`` a trend and a held level, ``ao`` three spikes, and ``ioao``
    both.
    """
    io = outliers.trend(19, 25, 3.0), outliers.hold(35, 41, 10.0)
    ao = (outliers.spikes([9, 14, 22], [20.0, 30.0, -20.0]),)
    return {"ideal": (), "io": io, "ao": ao, "ioao": io + ao}


def _prmh(model: Model, y: Array) -> Array:
    return median_hybrid(y, 9, "PRMH")


def methods() -> dict[str, Any]:
    """Return the six methods of the paper's tables, for a ``study`` of ``STEPS`` steps."""
    deviation = jnp.sqrt(filter(kalman(), model(), jnp.zeros(STEPS)).innovation_cov[:, 0, 0])
    return {
        "kalman": kalman(),
        "rls_io": rls_io(1.4),
        "rls_ao": rls_ao(2.8 / deviation),
        "rls_ioao": rls_ioao(
            rls_ao(1.8 / deviation), rls_io(1.8), window=5, share=0.8, quantile=0.99
        ),
        "acm": acm(),
        "prmh": _prmh,
    }


def published() -> dict[str, Any]:
    """Return the digitized series and the printed table values, by scenario."""
    return json.loads(
        resources.files("jrobkal.paper").joinpath("realization.json").read_text(encoding="utf-8")
    )


def realization() -> dict[str, Simulation]:
    """Return the one series behind the paper's tables and figures, by scenario.

    It was digitized, to about 0.005, from the vector plots of the author's useR! 2009 talk.
    """
    data = published()
    return {
        name: simulate(model(), jax.random.key(0), STEPS, scenario)._replace(
            states=jnp.array(data[name]["states"])[:, None],
            observations=jnp.array(data[name]["y"])[:, None],
            initial_state=jnp.array([data[name]["x0"]]),
        )
        for name, scenario in scenarios().items()
    }
