"""An eager call sees what a user's function reads now, and compiles only for new code."""

import contextlib
from types import SimpleNamespace

import equinox
import jax
import jax.monitoring
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jrobkal as rk
from tests.support import close, dirty_data

pytestmark = pytest.mark.core
KEY, Y, LEVEL = jax.random.key(0), dirty_data(q=1), rk.paper.model()
_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: (
        _compilations.append(event) if event.endswith("backend_compile_duration") else None
    )
)


@contextlib.contextmanager
def no_compiling():
    before = len(_compilations)
    yield
    assert len(_compilations) == before


def linear(decay):
    return rk.linear_model(decay, 1, 1, 1, 0, 1)


def nonlinear(transition, size=1):
    return rk.nonlinear_model(transition, lambda x: x[:1], 1, 1, np.zeros(size), 1)


def likelihood(model):
    return rk.filter(rk.kalman(), model, Y).log_likelihood


def one_step(model):
    return rk.step(rk.kalman(), model, rk.init(rk.kalman(), model), 1.0)[1].mean


VERBS = {
    "filter": likelihood,
    "filter_batch": lambda model: rk.filter_batch(rk.kalman(), model, Y[None]).mean,
    "smooth": lambda model: rk.smooth(rk.kalman(), model, Y).mean,
    "forecast": lambda model: rk.forecast(rk.kalman(), model, Y, 2).mean,
    "step": one_step,
    "simulate": lambda model: rk.simulate(model, KEY, 5).states,
    "study": lambda model: rk.study(
        {"": rk.kalman()}, model, {"": ()}, KEY, steps=5, replicates=3
    ).mse[""][""],
}


@pytest.mark.parametrize("verb", VERBS)
def test_a_models_functions(verb):
    decay = 0.1
    model = nonlinear(lambda x: decay * x)
    close(VERBS[verb](model), VERBS[verb](linear(0.1)))
    decay = 0.9
    with no_compiling():
        result = VERBS[verb](model)
    close(result, VERBS[verb](linear(0.9)))


def test_arrays_changed_in_place_new_functions_and_new_code():
    matrix, settings = np.array([[0.1]]), SimpleNamespace(negate=False)

    def transition(x):
        moved = jax.nn.relu(matrix @ x) - jax.nn.relu(-matrix @ x)
        return -moved if settings.negate else moved

    likelihood(model := nonlinear(transition))
    matrix[:] = 0.9
    with no_compiling():
        result = likelihood(model)
        likelihood(nonlinear(lambda x: transition(x)))
    close(result, likelihood(nonlinear(transition)))
    settings.negate = True
    assert likelihood(model) != result


def test_a_value_inside_a_branch():
    decay = 0.1
    model = nonlinear(lambda x: jax.lax.cond(x[0] < 1e9, lambda: decay * x, lambda: x))
    likelihood(model)
    decay = 0.9
    close(likelihood(model), likelihood(linear(0.9)))


def test_fit_sees_the_current_regressor():
    random = np.random.default_rng(0)

    def build(params):
        return rk.linear_model(1, 1, 1e-4, 0.01, obs_offset=params["slope"] * x)

    for slope, check in ((2.0, contextlib.nullcontext), (5.0, no_compiling)):
        x = random.normal(size=60)
        with check():
            fitted = rk.fit(
                build, {"slope": 1.0}, slope * x + 0.1 * random.normal(size=60), method=rk.kalman()
            )
        close(fitted.params["slope"], slope, 0.02)


def test_a_studys_functions_and_draws():
    offset = stuck = 0.0
    methods = {
        "traced": lambda model, y: y + offset,
        "host": lambda model, y: np.asarray(y) + offset,
    }
    scenarios = {"": rk.outliers.substitutive(1.0, lambda key, shape: jnp.full(shape, stuck))}
    still = rk.local_level(0.0, 1.0, 0.0, 0.0)
    rk.study(methods, still, scenarios, KEY, steps=4, replicates=3)
    offset, stuck = 1.0, 2.0
    with no_compiling():
        result = rk.study(methods, still, scenarios, KEY, steps=4, replicates=3)
    close(list(result.mse[""].values()), [9, 9])


@pytest.mark.slow
def test_tunes_objective_and_optimizer():
    scale, rate = 1.0, 0.0
    optimizer = optax.sgd(lambda _: rate)

    def objective(out, states):
        return scale * ((out.mean - states) ** 2).mean()

    def run():
        options = {
            "steps": 10,
            "replicates": 5,
            "iterations": 2,
            "objective": objective,
            "optimizer": optimizer,
        }
        return rk.tune(rk.rls_ao(0.5), LEVEL, {"": ()}, KEY, **options)

    first, scale, rate = run(), 3.0, 0.1
    with no_compiling():
        second = run()
    close(second.losses[0], 3 * first.losses[0])
    assert first.method.b == 0.5 < second.method.b


class Settings:
    def __init__(self):
        self.table, self.key, self.items = {"a": 0.5, "b": 1.0}, "a", [0.5]

    def get(self):
        return self.table[self.key]

    share = property(get)


@pytest.mark.parametrize(
    ("read", "change"),
    [
        (lambda x: x.table[x.key], lambda x: x.table.update(a=1.0)),
        (lambda x: x.share, lambda x: setattr(x, "key", "b")),
        (lambda x: sum(x.items), lambda x: x.items.append(0.5)),
    ],
)
def test_a_value_that_a_method_reads_from_outside(read, change):
    settings = Settings()

    class Damped(rk.Method):
        def correct(self, update):
            return rk.Correction(read(settings) * update.shift)

    close(rk.filter(Damped(), LEVEL, [3.0]).mean, [[1.0]])
    with no_compiling():
        rk.filter(Damped(), LEVEL, [3.0])
    change(settings)
    close(rk.filter(Damped(), LEVEL, [3.0]).mean, [[2.0]])


def test_new_values_of_fields_compile_nothing():
    class Damped(rk.Method):
        share: float

        def correct(self, update):
            return rk.Correction(self.share * update.shift)

    close(rk.filter(Damped(0.5), LEVEL, [3.0]).mean, [[1.0]])
    with no_compiling():
        close(rk.filter(Damped(1.0), LEVEL, [3.0]).mean, [[2.0]])


def flax_layer():
    # Only slow tests need flax, which reads private names and may not import on the newest JAX.
    from flax import nnx

    return nnx.Linear(2, 2, param_dtype=float, rngs=nnx.Rngs(0))


NETWORKS = {
    "equinox": lambda: equinox.nn.MLP(2, 2, 3, 1, jnp.tanh, key=KEY),
    "flax": flax_layer,
    "partial": lambda: jax.tree_util.Partial(jnp.matmul, 0.5 * jnp.eye(2) + 0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("library", NETWORKS)
def test_a_module_is_data(library):
    model = nonlinear(network := NETWORKS[library](), 2)
    likelihood(model)
    arrays, rest = equinox.partition(network, equinox.is_inexact_array)

    def loss(arrays):
        return likelihood(nonlinear(equinox.combine(arrays, rest), 2))

    gradient = jax.grad(loss)(arrays)
    up, down = (loss(jax.tree.map(lambda x, by=by: x + by, arrays)) for by in (1e-6, -1e-6))
    close(optax.tree.sum(gradient), (up - down) / 2e-6, 1e-5)
    in_model = equinox.filter(
        jax.jit(jax.grad(likelihood))(model).transition_fn, equinox.is_inexact_array
    )
    jax.tree.map(close, in_model, gradient)


@pytest.mark.parametrize("kind", ["number", "array", "rule"])
def test_a_custom_derivative_that_has_changed(kind):
    slope = np.array([0.5]) if kind == "array" else 0.5

    @jax.custom_jvp
    def transition(x):
        return 0 * x

    transition.defjvp(lambda x, tangent: (transition(*x), slope * tangent[0]))
    model = nonlinear(lambda x: transition(x))
    close(rk.filter(rk.kalman(), model, Y).predicted_cov[0], [[1.25]])
    with no_compiling():
        rk.filter(rk.kalman(), model, Y)
    if kind == "rule":
        transition.defjvp(lambda x, tangent: (transition(*x), tangent[0] + tangent[0]))
    else:
        slope = 4 * slope
    close(rk.filter(rk.kalman(), model, Y).predicted_cov[0], [[5]])


def test_a_model_or_method_keeps_its_own_copy_of_an_array():
    # JAX shares the memory of an array only if that is aligned.
    spare = np.ones(64)
    heights = spare[-spare.ctypes.data % 64 // 8 :][:40]
    matrix = heights[:1].reshape(1, 1)
    built = (
        rk.linear_model(matrix, matrix, matrix, matrix, heights[:1], matrix, obs_offset=heights),
        rk.nonlinear_model(
            lambda x, a, u: x, lambda x: x, 1, 1, 1, 1, params=matrix, inputs=heights
        ),
        rk.regression(heights, 1.0, 1.0, 1.0, 1.0),
        rk.rls_ao(heights),
    )
    spare[:] = 7
    assert max(float(leaf.max()) for leaf in jax.tree.leaves(built)) == 1


def assert_gradient_reaches(network, loss):
    arrays, rest = equinox.partition(network, equinox.is_inexact_array)

    def of_arrays(arrays):
        return loss(equinox.combine(arrays, rest))

    up, down = (of_arrays(jax.tree.map(lambda x, by=by: x + by, arrays)) for by in (1e-6, -1e-6))
    assert up != down
    close(optax.tree.sum(jax.grad(of_arrays)(arrays)), (up - down) / 2e-6, 1e-5)


class Learned(rk.Method):
    network: object

    def correct(self, update):
        weight = jax.nn.sigmoid(self.network(jnp.tanh(update.distance) * jnp.ones(2)).sum())
        return rk.Correction(weight * update.shift, weight)


libraries = pytest.mark.parametrize(
    "library", ["equinox", pytest.param("flax", marks=pytest.mark.slow)]
)


@libraries
def test_a_module_as_a_methods_field(library):
    def loss(method):
        return (rk.filter(method, LEVEL, Y).mean ** 2).mean()

    network = NETWORKS[library]()
    assert_gradient_reaches(network, lambda network: loss(Learned(network)))
    assert type(jax.grad(loss)(Learned(network)).network) is type(network)


@pytest.mark.slow
@libraries
def test_a_module_is_tuned_saved_and_stepped(library, tmp_path):
    method = Learned(NETWORKS[library]())
    tuned = rk.tune(method, LEVEL, {"": ()}, KEY, steps=20, replicates=20, iterations=10)
    # On clean data the best weight is 1, which gives Kalman's error.
    best = rk.study({"": rk.kalman()}, LEVEL, {"": ()}, KEY, steps=20, replicates=20).mse[""][""]
    assert tuned.losses.min() < 1.01 * best < tuned.losses[0]
    rk.save(tmp_path / "method", tuned.method)
    loaded = rk.load(tmp_path / "method", method)
    out = rk.step(loaded, LEVEL, rk.init(loaded, LEVEL), Y[0])[1]
    close(out.mean, rk.filter(tuned.method, LEVEL, Y).mean[0])


@libraries
def test_a_module_in_a_models_params(library):
    def loss(network):
        def transition(x, params):
            return params["scale"] * params["network"](x)

        params = {"network": network, "scale": 0.5}
        return likelihood(
            rk.nonlinear_model(transition, lambda x: x[:1], 1, 1, [0, 0], 1, params=params)
        )

    assert_gradient_reaches(NETWORKS[library](), loss)


@pytest.mark.parametrize("holder", ["model", "method"])
def test_the_usual_equinox_training_loop(holder):
    network = NETWORKS["equinox"]()
    trained = nonlinear(network, 2) if holder == "model" else Learned(network)
    whole = equinox.combine(*equinox.partition(trained, equinox.is_array))
    assert equinox.tree_equal(jax.tree.leaves(whole), jax.tree.leaves(trained))

    def loss(trained):
        if holder == "model":
            return -likelihood(trained)
        return (rk.filter(trained, LEVEL, Y).mean ** 2).mean()

    optimizer = optax.sgd(1e-5, momentum=0.9)

    @equinox.filter_jit
    def train(trained, state):
        value, gradient = equinox.filter_value_and_grad(loss)(trained)
        updates, state = optimizer.update(gradient, state, trained)
        return equinox.apply_updates(trained, updates), state, value

    state = optimizer.init(equinox.filter(trained, equinox.is_array))
    trained, state, first = train(trained, state)
    with no_compiling():
        assert float(train(trained, state)[2]) < float(first)
