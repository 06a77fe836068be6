"""The main programs do not grow unnoticed. The first call's time grows with their equations."""

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jrobkal as rk

DIFFUSE = rk.constant_velocity(1.0, 0.1, 1.0)
FINITE = rk.constant_velocity(1.0, 0.1, 1.0, np.zeros(4), 1.0)
Y = np.zeros((50, 2))


def equations(jaxpr):
    """Count the equations, with those of each loop, branch and call."""
    inner = (each for equation in jaxpr.eqns for each in jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(equations, inner))


def slope(method, model, y):
    return jax.grad(lambda model: rk.filter(method, model, y).log_likelihood)(model)


def batch(method, model, y):
    return rk.filter_batch(method, model, y[None].repeat(3, 0))


# Each bound leaves about a tenth to spare.
PROGRAMS = {
    "kalman": (rk.filter, rk.kalman(), FINITE, 2500),
    "rls_ao": (rk.filter, rk.rls_ao(), FINITE, 5700),
    "rls_ao, diffuse": (rk.filter, rk.rls_ao(), DIFFUSE, 9400),
    "student, diffuse": (rk.filter, rk.student(), DIFFUSE, 7100),
    "switching": (rk.filter, rk.switching(), FINITE, 8400),
    "a batch of wolf": (batch, rk.wolf(), FINITE, 2000),
    "the gradient of wolf": (slope, rk.wolf(), FINITE, 3900),
    "the smoother": (rk.smooth, rk.kalman(), DIFFUSE, 4700),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_stays_small(name):
    verb, method, model, most = PROGRAMS[name]
    assert most / 2 < equations(jax.make_jaxpr(verb)(method, model, Y).jaxpr) <= most
