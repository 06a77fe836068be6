"""What the verbs return."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, dataclass_transform

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from jrobkal.data.containers import import_pandas
from jrobkal.data.inputs import choice
from jrobkal.inference.tables import Labels, long_table
from jrobkal.methods.estimate import ABSENT
from jrobkal.numerics.nodes import LABEL, register

if TYPE_CHECKING:
    import pandas

Kind = TypeVar("Kind", bound="Result")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A pytree of arrays over time.

    ``jit`` drops the data's pandas ``index``, and the private ``labels``.
    """

    index: Any = dataclasses.field(default=None, repr=False, metadata=LABEL)
    labels: Any = dataclasses.field(default=None, repr=False, metadata=LABEL)

    # Each covariance's diagonal becomes a standard deviation with this name in a data frame.
    _DEVIATIONS: ClassVar[dict[str, str]] = {
        "cov": "std",
        "obs_cov": "obs_std",
        "signal_cov": "signal_std",
    }

    # The fields that a data frame has only on request.
    _ON_REQUEST: ClassVar[tuple[str, ...]] = ("obs_weight",)

    def _one_series(self, caller: str) -> Array:
        mean = self.__dict__["mean"]
        if mean is None or np.ndim(mean) != 2:
            raise ValueError(
                f"{caller} needs the result of one whole series; index a batch with jax.tree.map "
                "first"
            )
        return mean

    def tidy(self, index: "pandas.Index | None" = None) -> "pandas.DataFrame":
        """Return a data frame with the columns ``time``, ``kind``, ``name``, ``mean`` and ``std``.

        The kinds are ``"signal"`` (in a forecast ``"reading"``, whose ``std`` includes the noise),
        named after the data's columns; ``"part"``, what each of a combined model's parts adds to
        it; and ``"state"``. ``index`` replaces the data's.
        """
        self._one_series("tidy")
        return long_table(self, self.index if index is None else index)

    def to_frame(
        self, index: "pandas.Index | None" = None, *, include: Iterable[str] = ()
    ) -> "pandas.DataFrame":
        """Return a pandas data frame with a row for each step, on the data's own index.

        Vectors get a column for each coordinate (``mean_0``, ``mean_1``; plain ``mean`` if there
        is one), and ``cov`` becomes the standard deviations ``std``.

        Args:
            index: The rows' labels, in place of the data's.
            include: Fields that are left out by default, such as ``"obs_weight"``.
        """
        mean = self._one_series("to_frame")
        include = [include] if isinstance(include, str) else include
        wanted = {choice("include", name, self._ON_REQUEST) for name in include}
        skipped = {"index", "labels", *self._ON_REQUEST} - wanted
        if self.__dict__.get("provisional_mean") is mean:
            skipped.add("provisional_mean")
        columns: dict[str, np.ndarray] = {}
        for name, value in self.__dict__.items():
            if name in skipped or np.ndim(value) == 0:
                continue
            array = np.asarray(value)
            if array.ndim == 3:
                if name not in self._DEVIATIONS:
                    continue
                name = self._DEVIATIONS[name]
                array = np.sqrt(np.diagonal(array, axis1=1, axis2=2))
            array = array[:, None] if array.ndim == 1 else array
            columns |= {
                name if array.shape[1] == 1 else f"{name}_{i}": column
                for i, column in enumerate(array.T)
            }
        return import_pandas().DataFrame(columns, index=self.index if index is None else index)


@dataclass_transform(frozen_default=True, kw_only_default=True)
def _result(cls: type[Kind]) -> type[Kind]:
    return register(dataclasses.dataclass(frozen=True, eq=False, kw_only=True)(cls))


def labeled(result: Kind, index: Any, labels: Labels) -> Kind:
    """Return the result on a pandas index, if there is one, and with its names."""
    return dataclasses.replace(result, index=index, labels=labels)


@_result
class FilterResult(Result):
    """The result of `filter`. Fields that a method lacks, or that were not asked for, are None.

    `filter_batch` adds a leading axis ``N`` to each field, and `step` drops the axis ``T``.

    Attributes:
        mean: The final estimates.
        cov: The covariances of their errors, unless a jump has left the filter behind.
        ideal_cov: For the rLS filters and `huber`, the ideal model's covariances, which
            ``predicted_cov`` and ``innovation_cov`` belong to. For the others it is ``cov``.
        provisional_mean: The estimates as known at the time; ``mean`` if there is no delay.
        predicted_mean: From the previous final estimate; for `switching`, from the readings before
            the step.
        predicted_cov: Its covariance.
        innovation: As seen at the time; NaN where ``y`` is missing.
        innovation_cov: Its covariance.
        weight: The share of the clipped vector or of the reading that was kept; 1 means untouched.
        identified: False while part of an unknown start is still unknown.
        log_likelihood: The model's for `kalman`, and the mixture's for `switching`. The other
            built-in methods give a normal density with a Cauchy tail to each sensor's innovation.
        switched: The steps whose estimate `rls_ioao` took from rLS.IO.
        ao_probability: From `switching`.
        io_probability: From `switching`.
        revised: From `step` only: the last ``delay + 1`` steps as they now stand, oldest first.
        obs_weight: How far each single reading was trusted: 1 in full, 0 if ignored or missing.
        noise_scale: From `adaptive`: the factor on each sensor's variance.
        regime_probability: From `imm`: that of each regime, the verb's model first.
        predicted_obs_mean: The predicted reading, from a method that uses other models.
    """

    mean: Float[Array, "T p"] = ABSENT
    cov: Float[Array, "T p p"] = ABSENT
    provisional_mean: Float[Array, "T p"] = ABSENT
    predicted_mean: Float[Array, "T p"] = ABSENT
    predicted_cov: Float[Array, "T p p"] = ABSENT
    innovation: Float[Array, "T q"] = ABSENT
    innovation_cov: Float[Array, "T q q"] = ABSENT
    weight: Float[Array, " T"] = ABSENT
    identified: Bool[Array, " T"] = ABSENT
    log_likelihood: Float[Array, ""] = ABSENT
    switched: Bool[Array, " T"] = ABSENT
    ao_probability: Float[Array, " T"] = ABSENT
    io_probability: Float[Array, " T"] = ABSENT
    revised: "FilterResult" = ABSENT
    obs_weight: Float[Array, "T q"] = ABSENT
    noise_scale: Float[Array, "T q"] = ABSENT
    ideal_cov: Float[Array, "T p p"] = ABSENT
    regime_probability: Float[Array, "T K"] = ABSENT
    predicted_obs_mean: Float[Array, "T q"] = ABSENT

    @property
    def standardized_innovation(self) -> Float[Array, "T q"]:
        """``L⁻¹ e`` for ``Δ = L L'``, which is white and standard normal if the model fits.

        It is NaN where a reading is missing, or went into identifying an unknown start.
        """
        if self.innovation is None or self.innovation_cov is None or self.identified is None:
            raise ValueError(
                "standardized_innovation needs the fields innovation, innovation_cov and identified"
            )
        seen = jnp.isfinite(self.innovation)
        variances = jnp.diagonal(self.innovation_cov, axis1=-2, axis2=-1)
        if seen.ndim > 1:
            # An unknown state shows as 10¹² times the noise.
            before_first = jnp.zeros_like(self.identified[..., :1])
            early = ~jnp.concatenate([before_first, self.identified[..., :-1]], -1)
            huge = variances > 1e8 * variances.min(-2, keepdims=True, initial=jnp.inf)
            seen &= ~(early[..., None] & huge)
        identity = jnp.eye(seen.shape[-1], dtype=variances.dtype)
        identity = jnp.broadcast_to(identity, self.innovation_cov.shape)
        pairs = seen[..., None] & seen[..., None, :]
        lower = jnp.linalg.cholesky(jnp.where(pairs, self.innovation_cov, identity))
        errors = jnp.where(seen, self.innovation, 0)[..., None]
        white = solve_triangular(lower, errors, lower=True)[..., 0]
        return jnp.where(seen, white, jnp.nan)


# The fields that a run over a whole series can give.
SERIES_FIELDS = tuple(
    field.name
    for field in dataclasses.fields(FilterResult)
    if field.name not in ("index", "labels", "revised")
)


def read_fields(fields: str | Iterable[str]) -> tuple[str, ...]:
    """Return the names in a verb's argument ``fields``."""
    names = fields if isinstance(fields, Iterable) and not isinstance(fields, str) else [fields]
    return tuple(choice("fields", name, SERIES_FIELDS) for name in names)


def only(result: FilterResult, fields: Iterable[str]) -> FilterResult:
    """Return the result with these fields alone. Under ``jit`` the others are never computed."""
    result = with_provisional(result)
    return FilterResult(**{name: getattr(result, name) for name in fields})


def check_reported(result: FilterResult, fields: Iterable[str]) -> None:
    """Raise if the method does not report one of the fields."""
    if lacking := [name for name in fields if getattr(result, name) is None]:
        raise ValueError(f"fields asks for {lacking[0]!r}, which this method does not report")


def with_provisional(result: FilterResult) -> FilterResult:
    """Fill in the fields that are the same as others for this method.

    Outside ``jit`` that costs no copy.
    """
    same = {"provisional_mean": result.mean, "ideal_cov": result.cov}
    lacking: dict[str, Any] = {name: x for name, x in same.items() if getattr(result, name) is None}
    return dataclasses.replace(result, **lacking)


@_result
class SmoothResult(Result):
    """The result of `smooth`: all given the whole series.

    Attributes:
        mean: The states.
        cov: Their covariances.
        obs_mean: The signal ``Z x + d``, in the data's terms.
        signal_cov: Its covariance, without the reading's noise.
        obs_weight: How far each single reading was trusted: 1 in full, 0 if ignored or missing.
        ao_probability: From `switching`: the probability that the step's most suspect reading is
            bad.
        io_probability: From `switching`: that of the step's most likely jump.
        regime_probability: From `imm`: that of each regime, the verb's model first.
    """

    mean: Float[Array, "T p"]
    cov: Float[Array, "T p p"]
    obs_mean: Float[Array, "T q"] = ABSENT
    signal_cov: Float[Array, "T q q"] = ABSENT
    obs_weight: Float[Array, "T q"] = ABSENT
    ao_probability: Float[Array, " T"] = ABSENT
    io_probability: Float[Array, " T"] = ABSENT
    regime_probability: Float[Array, "T K"] = ABSENT

    _ON_REQUEST: ClassVar[tuple[str, ...]] = (
        "obs_mean",
        "signal_cov",
        "obs_weight",
        "ao_probability",
        "io_probability",
    )


@_result
class Forecast(Result):
    """The result of `forecast`: the states' ``mean`` and ``cov``, and the readings'."""

    mean: Float[Array, "steps p"]
    cov: Float[Array, "steps p p"]
    obs_mean: Float[Array, "steps q"]
    obs_cov: Float[Array, "steps q q"]
