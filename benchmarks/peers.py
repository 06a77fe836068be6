"""The other libraries' Kalman filters, each called as its documentation advises."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrobkal as rk
from benchmarks.timing import Run


def with_wide_prior(model: Any) -> Any:
    """The model for a library that has no exact unknown start."""
    return dataclasses.replace(
        model, initial_cov=model.initial_cov + 1e7 * jnp.diag(model.unknown), unknown=None
    )


def dynamax_filter(model: Any, y: Any) -> Any:
    """dynamax's posterior, to be wrapped in ``jit`` and ``vmap``."""
    from dynamax.linear_gaussian_ssm import inference

    p = model.state_dim
    q = model.obs_dim
    params = inference.ParamsLGSSM(
        inference.ParamsLGSSMInitial(model.initial_mean, model.initial_cov),
        inference.ParamsLGSSMDynamics(
            model.transition, model.state_offset, jnp.zeros((p, 0)), model.state_cov
        ),
        inference.ParamsLGSSMEmissions(
            model.observation, model.obs_offset, jnp.zeros((q, 0)), model.obs_cov
        ),
    )
    return inference.lgssm_filter(params, y)


def dynamax_means(model: Any, y: Any) -> Any:
    """Only the filtered means, so that the compiler can drop the rest."""
    return dynamax_filter(model, y).filtered_means


def cuthbert_means(model: Any, y: Any) -> Any:
    """Run cuthbert's filter. It always predicts first, so the first transition is off."""
    import cuthbert
    from cuthbert.gaussian import kalman

    # A season's noise is singular.
    covs = model.initial_cov, model.state_cov + 1e-30 * jnp.eye(model.state_dim), model.obs_cov
    start, state, obs = map(jnp.linalg.cholesky, covs)

    def dynamics(t: Any) -> Any:
        transition, noise = (x if x.ndim == 2 else x[t] for x in (model.transition, state))
        return (
            jnp.where(t == 0, jnp.eye(len(noise)), transition),
            model.state_offset,
            noise * (t > 0),
        )

    built = kalman.build_filter(
        model.initial_mean,
        start,
        dynamics,
        lambda t: (model.observation, model.obs_offset, obs, y[t]),
    )
    return cuthbert.filter(built, jnp.arange(len(y)), built.init_prepare()).mean[1:]


def statsmodels_run(model: Any, y: np.ndarray) -> Run:
    """statsmodels' low-level filter, set up beforehand."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    model = jax.tree.map(np.array, model)
    bound = KalmanFilter(model.obs_dim, model.state_dim, dtype=y.dtype)
    bound.bind(np.array(y))
    bound["design"] = model.observation
    bound["obs_cov"] = model.obs_cov
    bound["transition"] = model.transition
    bound["selection"] = np.eye(model.state_dim, dtype=y.dtype)
    bound["state_cov"] = model.state_cov
    bound.initialize_known(model.initial_mean, model.initial_cov)
    return lambda: bound.filter().filtered_state.T


def statsmodels_verb(model: Any, y: np.ndarray, verb: str) -> Run:
    """Run statsmodels' ``filter`` or ``smooth``, and ask it for no more than ours gives."""
    from statsmodels.tsa.statespace import kalman_smoother

    steps = len(y)
    p = model.state_dim
    model = jax.tree.map(np.array, model)
    bound = kalman_smoother.KalmanSmoother(model.obs_dim, p, dtype=y.dtype)
    bound.bind(np.array(y).reshape(steps, -1))

    def following(x: np.ndarray) -> np.ndarray:
        """Time last; and there a step's transition leads away from it."""
        return x if x.ndim == 2 else np.moveaxis(np.roll(x, -1, 0), 0, -1)

    bound["design"] = model.observation
    bound["obs_cov"] = model.obs_cov
    bound["selection"] = np.eye(p, dtype=y.dtype)
    bound["transition"] = following(model.transition)
    bound["state_cov"] = following(model.state_cov)
    if model.unknown is None:
        bound.initialize_known(model.initial_mean, model.initial_cov)
    else:
        bound.initialize_diffuse()
    if verb == "filter":
        return lambda: bound.filter().filtered_state.T
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    return lambda: bound.smooth(smoother_output=wanted).smoothed_state.T


def numpy_verb(model: Any, y: np.ndarray, verb: str) -> Run:
    """Run the textbook's loops for one sensor from a wide prior, and keep the covariances."""
    f, q, z, v = (
        np.array(x)
        for x in (model.transition, model.state_cov, model.observation[0], model.obs_cov[0, 0])
    )
    steps = len(y)
    p = len(f)

    def run() -> np.ndarray:
        means = np.empty((2, steps, p), y.dtype)
        covs = np.empty((2, steps, p, p), y.dtype)
        gains = np.empty((steps, p))
        errors = np.empty((steps, 2))
        mean = np.zeros(p)
        cov = 1e7 * np.eye(p)
        for t in range(steps):
            means[0, t] = (mean := f @ mean)
            covs[0, t] = (cov := f @ cov @ f.T + q)
            cross = cov @ z
            errors[t] = y[t] - z @ mean, z @ cross + v
            gains[t] = cross / errors[t, 1]
            means[1, t], covs[1, t] = (
                (mean := mean + gains[t] * errors[t, 0]),
                (cov := cov - np.outer(gains[t], cross)),
            )
        r = np.zeros(p)
        n = np.zeros((p, p))
        for t in range(steps - 1, -1, -1) if verb == "smooth" else ():
            means[1, t] += covs[1, t] @ r
            covs[1, t] -= covs[1, t] @ n @ covs[1, t]
            pull = n @ gains[t]
            cross = z * (1 / errors[t, 1] + gains[t] @ pull) - pull
            r = f.T @ (r + z * (errors[t, 0] / errors[t, 1] - gains[t] @ r))
            n = f.T @ (n + np.outer(cross, z) - np.outer(z, pull)) @ f
        return means[1]

    return run


def simdkalman_run(model: Any, ys: np.ndarray) -> Run:
    """simdkalman's filtered means."""
    import simdkalman

    model = jax.tree.map(np.array, model)
    bound = simdkalman.KalmanFilter(
        model.transition, model.state_cov, model.observation, model.obs_cov
    )
    prior = {"initial_value": model.initial_mean, "initial_covariance": model.initial_cov}
    wanted = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    return lambda: bound.compute(ys, 0, **prior, **wanted).filtered.states.mean


def numba_run(model: Any, ys: np.ndarray) -> Run:
    """The practical limit: a compiled loop of rLS.AO's means, given the gains, with sizes known."""
    import numba

    p = model.state_dim
    q = model.obs_dim
    out = rk.filter(rk.kalman(), model, ys[0])
    gains = np.array(out.predicted_cov @ model.observation.T @ jnp.linalg.inv(out.innovation_cov))

    number = numba.from_dtype(ys.dtype)

    @numba.extending.intrinsic
    def on_stack(_: Any) -> Any:
        """Scratch space that the compiler can keep in registers, unlike an array on the heap."""

        def allocate(context: Any, builder: Any, *_: Any) -> Any:
            return numba.core.cgutils.alloca_once(
                builder, context.get_data_type(number), size=max(p, q)
            )

        return numba.types.CPointer(number)(), allocate

    # Closed over, the matrices are constants of known shape.
    transition = np.array(model.transition)
    observation = np.array(model.observation)

    @numba.njit(fastmath={"reassoc", "contract"})
    def loop(gains: Any, ys: Any, b: float, means: Any) -> Any:
        predicted = on_stack()
        shift = on_stack()
        innovation = on_stack()
        mean = on_stack()
        for n in range(len(ys)):
            for i in range(p):
                predicted[i] = 0
            for t in range(len(gains)):
                for i in range(q):
                    value = ys[n, t, i]
                    for j in range(p):
                        value -= observation[i, j] * predicted[j]
                    innovation[i] = value
                squared = 0.0
                for i in range(p):
                    value = gains[t, i, 0] * innovation[0]
                    for j in range(1, q):
                        value += gains[t, i, j] * innovation[j]
                    shift[i] = value
                    squared += value * value
                weight = b / np.sqrt(squared) if squared > b * b else 1.0
                for i in range(p):
                    means[n, t, i] = mean[i] = predicted[i] + weight * shift[i]
                for i in range(p):
                    value = transition[i, 0] * mean[0]
                    for j in range(1, p):
                        value += transition[i, j] * mean[j]
                    predicted[i] = value
        return means

    # NumPy asks for huge pages, and Numba's allocator does not.
    return lambda: loop(gains, ys, np.inf, np.empty((*ys.shape[:2], p), ys.dtype))


def monte_carlo_height(model: Any, *, premium: float | None = None, radius: float = 0.0) -> float:
    """b(δ) or b(r) by SciPy's Riccati solver and Brent's method on 100,000 draws."""
    from scipy.linalg import solve_discrete_are
    from scipy.optimize import brentq

    model = jax.tree.map(lambda x: np.array(x, float), model)
    cov = solve_discrete_are(
        model.transition.T, model.observation.T, model.state_cov, model.obs_cov
    )
    innovation_cov = model.observation @ cov @ model.observation.T + model.obs_cov
    colored = cov @ model.observation.T @ np.linalg.inv(np.linalg.cholesky(innovation_cov)).T
    norms = np.linalg.norm(
        np.random.default_rng(0).standard_normal((100_000, model.obs_dim)) @ colored.T, axis=1
    )
    error = np.trace(cov - colored @ colored.T)

    def equation(b: float) -> float:
        excess = np.maximum(norms - b, 0)
        return (
            (1 - radius) * excess.mean() - radius * b
            if premium is None
            else (excess**2).mean() - premium * error
        )

    return brentq(equation, 0, norms.max())


def statsmodels_monthly(y: Any) -> Any:
    """The Gaussian fit of a trend and a monthly season, with its smoothed states."""
    from statsmodels.tsa.api import UnobservedComponents

    return UnobservedComponents(y, "lltrend", seasonal=12).fit(disp=False).smoothed_state
