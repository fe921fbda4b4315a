"""Priors as users state them, and their values coefficient by coefficient."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np

from .errors import OptionError
from .utils.arguments import require_number
from .utils.phrases import listing, suggestion
from .utils.types import Array, FrozenDict, Matrix, PriorValues

WIDE = 5.0  # the paper's prior sd, and the intercept's under every learnt or sparse prior


class ModelTerms(Protocol):
    """What a prior needs to know of a model."""

    @property
    def names(self) -> list[str]: ...

    @property
    def orders(self) -> Array:
        """0 for the intercept, 1 for a main effect, 2 for a pair, and so on."""

    def locate(self, key: str) -> tuple[Array, bool]:
        """The coefficients of a column or term, and whether `key` named a column."""


def _frozen(name: str, value: Any, low: float, high: float = math.inf, auto: bool = False) -> Any:
    """A checked copy of a number, a mapping of numbers, or a sequence of numbers."""
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, Mapping):
        for key, item in value.items():
            if np.ndim(item) or isinstance(item, Mapping):
                raise OptionError(f"{name}[{key!r}] must be one number, not {item!r}.")
        return FrozenDict(
            {
                "..." if key is Ellipsis else key: _frozen(
                    f"{name}[{key!r}]", item, low, high, auto
                )
                for key, item in value.items()
            }
        )
    if auto and isinstance(value, str) and value == "auto":
        return value
    if np.ndim(value) == 1:
        return tuple(_frozen(name, item, low, high) for item in value)
    if not (high == 1 and value == 1):  # a probability may be 1
        require_number(name, value, low, high)
    return float(value)


def _spread(name: str, value: Any, model: ModelTerms, fill: Array) -> Array:
    """One value for each coefficient, NaN for "auto"; `fill` serves those that a mapping omits."""
    if isinstance(value, tuple):
        if len(value) != len(fill):
            raise OptionError(
                f"The prior's {name} has {len(value)} values, but the model has {len(fill)} "
                f"coefficients: {listing(model.names)}."
            )
        return np.array(value)
    if not isinstance(value, dict):
        return np.full(len(fill), np.nan if value == "auto" else value)
    settings = [(*_meaning(name, key, model), item) for key, item in value.items()]
    result = fill.copy()
    for _, where, item in sorted(settings, key=lambda setting: setting[0]):
        result[where] = np.nan if item == "auto" else item
    return result


def _meaning(name: str, key: Any, model: ModelTerms) -> tuple[int, Array]:
    """How specific a key is, and its coefficients. A column outranks its term, a term its order."""
    text = str(key)
    where, column = model.locate(text)
    if len(where):
        return 2 + column, where
    if text in ("default", "..."):
        return 0, np.arange(len(model.orders))
    order = text.removeprefix("order ")
    if order.isdecimal() and np.any(model.orders == int(order)):
        return 1, np.flatnonzero(model.orders == int(order))
    raise OptionError(
        f"The prior's {name} names {key!r}, which is no term, column or interaction order of this "
        f"model.{suggestion(text, model.names)} Use 'default' for all the rest."
    )


def _names_intercept(value: Any, model: ModelTerms) -> bool:
    """Whether a setting gives the intercept a value of its own."""
    if not isinstance(value, dict):
        return isinstance(value, tuple)
    return any(np.any(model.orders[model.locate(str(key))[0]] == 0) for key in value)


def _by_order(values: Mapping[int, float]) -> dict[str, float]:
    """Values by order of interaction, under the keys that users write."""
    return {f"order {order}": float(value) for order, value in values.items()}


def _show(value: Any) -> str:
    """A setting, shortened for a summary."""
    if isinstance(value, dict):
        shown = [f"{key}: {_show(item)}" for key, item in list(value.items())[:8]]
        return "{" + ", ".join(shown + ["..."] * (len(value) > 8)) + "}"
    if isinstance(value, tuple):
        return f"<{len(value)} values>"
    if isinstance(value, np.ndarray):
        return f"<{len(value)} x {len(value)}>"
    return value if isinstance(value, str) else f"{value:.3g}"


@dataclass(frozen=True, eq=False)
class Prior:
    """What the priors share: a short description, and equality by value. None can be changed."""

    def settings(self) -> dict[str, Any]:
        """The arguments that would make this prior again."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in settings.items() if value is not None}

    def __str__(self) -> str:
        shown = ", ".join(f"{name}={_show(value)}" for name, value in self.settings().items())
        return f"{type(self).__name__}({shown})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        mine, theirs = self.settings(), other.settings()
        return mine.keys() == theirs.keys() and all(
            np.array_equal(value, theirs[name]) for name, value in mine.items()
        )

    def __hash__(self) -> int:
        return hash((type(self), *self.settings()))


@dataclass(frozen=True, eq=False)
class Normal(Prior):
    """A Gaussian prior on the standardized coefficients (on `params` if `standardize=False`).

    Parameters
    ----------
    scale : float, "auto", mapping or sequence
        The prior standard deviation. "auto" learns one scale for the main effects and one for
        each order of interaction, and leaves the intercept at 5. EP and "exact" integrate over
        those scales; PFM and MF fit at their posterior median. A mapping's keys are columns
        (`"wc[T.yes]"`), terms (`"wc"`, `"age:wc"`), orders (`"order 2"`) and `"default"`; its
        values may be "auto". A sequence has one value for each coefficient.
    mean : float, mapping or sequence
        The prior mean, given in the same ways.
    cov : array or DataFrame, optional
        A full covariance matrix in place of `scale`, in the order of `params` unless labelled.
    expected_active : float, optional
        Multiplies every variance by `expected_active / p`, for p coefficients.
    """

    scale: PriorValues = WIDE
    mean: PriorValues = 0.0
    cov: Matrix = None
    expected_active: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "scale", _frozen("scale", self.scale, 0.0, auto=True))
        object.__setattr__(self, "mean", _frozen("mean", self.mean, -math.inf))
        if self.expected_active is not None:
            require_number("expected_active", self.expected_active)
            scales = self.scale.values() if isinstance(self.scale, dict) else [self.scale]
            if "auto" in scales:
                raise OptionError("expected_active shrinks a fixed scale; drop it or scale='auto'.")
        if self.cov is not None:
            if self.scale != WIDE or self.expected_active is not None:
                raise OptionError("cov takes the place of scale and expected_active; give one.")
            object.__setattr__(self, "cov", _checked_covariance(self.cov))

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        if self.cov is not None:
            del settings["scale"]
        return settings

    def __str__(self) -> str:
        return super().__str__() if self.cov is None else f"Normal(mean={_show(self.mean)}, cov)"

    def moments(self, model: ModelTerms) -> tuple[Array, Array]:
        """The mean, and the variances (NaN where they are to be learnt) or the covariance."""
        p = len(model.orders)
        mean = _spread("mean", self.mean, model, np.zeros(p))
        if self.cov is not None:
            return mean, self._covariance(model)
        scale = _spread("scale", self.scale, model, np.full(p, WIDE))
        scale[np.isnan(scale) & (model.orders == 0)] = WIDE
        return mean, scale**2 * (1.0 if self.expected_active is None else self.expected_active / p)

    def _covariance(self, model: ModelTerms) -> Array:
        """`cov` as an array, in the order of the coefficients."""
        cov, names = self.cov, model.names
        if hasattr(cov, "columns") and not all(isinstance(label, int) for label in cov.columns):
            odd = set(names) ^ set(cov.columns)
            if odd:
                raise OptionError(
                    f"The labels of cov must be the model's coefficients; they differ in "
                    f"{listing(sorted(map(str, odd)))}."
                )
            cov = cov.loc[names, names]
        if len(cov) != len(names):
            raise OptionError(
                f"cov is {len(cov)} × {len(cov)}, but the model has {len(names)} coefficients: "
                f"{listing(names)}."
            )
        values = np.asarray(cov, dtype=float)
        return (values + values.T) / 2

    @property
    def cutpoint_scale(self) -> float:
        """The prior sd of an ordered outcome's cutpoints: 5, or a wider scale given for all."""
        scale = self.scale
        if isinstance(scale, dict):
            scale = scale.get("default", scale.get("..."))
        return max(scale, WIDE) if isinstance(scale, float) else WIDE

    def stated(self, model: ModelTerms) -> Array:
        """A mask of the coefficients whose prior is neither the default one nor learnt."""
        mean, variance = self.moments(model)
        if variance.ndim == 2:
            return np.ones(len(mean), dtype=bool)
        return (mean != 0) | ((variance != WIDE**2) & ~np.isnan(variance))

    def learnt(self, scales: Mapping[int, float], model: ModelTerms) -> Normal:
        """This prior with the scale of each order in place of "auto"."""
        given = self.scale if isinstance(self.scale, dict) else {"default": "auto"}
        result: dict[Any, Any] = {}
        for key, value in given.items():
            rank, where = _meaning("scale", key, model)
            orders = model.orders[where]
            if value != "auto":
                result[key] = value
            elif rank == 0:
                result = {**_by_order(scales), **result}
            elif orders[0] in scales:
                result[key] = float(scales[orders[0]])
        return Normal(result, self.mean)


def _checked_covariance(cov: Any) -> Any:
    """A read-only copy of a covariance matrix, or an error that says what is wrong."""
    if hasattr(cov, "columns"):
        if set(cov.index) != set(cov.columns):
            raise OptionError("The rows and the columns of cov must have the same labels.")
        cov = cov.loc[cov.columns].copy()
    try:
        values = np.array(cov, dtype=float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"cov must be a matrix of numbers: {error}") from error
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not np.isfinite(values).all():
        raise OptionError(f"cov must be a finite, square matrix; its shape is {values.shape}.")
    scale = np.sqrt(np.abs(np.diag(values)))
    if np.any(np.abs(values - values.T) > 1e-8 * np.outer(scale, scale)):
        raise OptionError("cov must be symmetric.")
    try:
        np.linalg.cholesky(values)
    except np.linalg.LinAlgError:
        raise OptionError("cov must be positive definite.") from None
    values.flags.writeable = False
    return cov if hasattr(cov, "columns") else values


@dataclass(frozen=True, eq=False)
class SpikeSlab(Prior):
    """Each standardized coefficient is exactly zero, or else normal. EP or "exact" fits it.

    The intercept is always included, with scale 5, unless a mapping names it.

    Parameters
    ----------
    scale : float or mapping
        The standard deviation of the slab. Mappings work as in `Normal`.
    inclusion : float or mapping, optional
        The prior probability that a coefficient is not zero; 1 keeps a term in. With d main-effect
        columns, the default expects √d coefficients of each order, and at most half of them.
    """

    scale: PriorValues = 1.0
    inclusion: PriorValues = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "scale", _frozen("scale", self.scale, 0.0))
        if self.inclusion is not None:
            object.__setattr__(self, "inclusion", _frozen("inclusion", self.inclusion, 0.0, 1.0))

    @staticmethod
    def _default_rates(model: ModelTerms) -> dict[int, float]:
        """The default inclusion probability of each order of interaction."""
        counts = np.bincount(model.orders)
        present = [order for order in range(1, len(counts)) if counts[order]]
        return {k: min(0.5, math.sqrt(counts[present[0]]) / counts[k]) for k in present}

    def moments(self, model: ModelTerms) -> tuple[Array, Array]:
        """Each coefficient's inclusion probability and slab variance."""
        rates = np.ones(len(model.orders))
        for order, rate in self._default_rates(model).items():
            rates[model.orders == order] = rate
        if self.inclusion is not None:
            rates = _spread("inclusion", self.inclusion, model, rates)
        scale = _spread("scale", self.scale, model, np.ones(len(rates)))
        for values, given, usual in (rates, self.inclusion, 1.0), (scale, self.scale, WIDE):
            if not _names_intercept(given, model):
                values[model.orders == 0] = usual
        return rates, scale**2

    def stated(self, model: ModelTerms) -> Array:
        """A mask of the coefficients whose slab is not the default one."""
        return self.moments(model)[1] != SpikeSlab().moments(model)[1]

    def learnt(self, model: ModelTerms) -> SpikeSlab:
        """This prior with its default inclusion rates written out."""
        given = {} if self.inclusion is None else self.inclusion
        if not isinstance(given, dict):
            return self
        meanings = [_meaning("inclusion", key, model) for key in given]
        if any(rank == 0 for rank, _ in meanings):
            return self
        stated = {model.orders[where[0]] for rank, where in meanings if rank == 1}
        rates = {k: rate for k, rate in self._default_rates(model).items() if k not in stated}
        return SpikeSlab(self.scale, {**_by_order(rates), **given})


@dataclass(frozen=True)
class GroupPrior:
    """The prior on the covariance of each group term's effects, which are on standardized inputs.

    Parameters
    ----------
    scale : float
        Each standard deviation is exponential with this mean.
    lkj : float
        The correlations are LKJ with this shape: 1 is uniform, and more draws them toward zero.
    """

    scale: float = 1.0
    lkj: float = 2.0

    def __post_init__(self) -> None:
        for name in "scale", "lkj":
            require_number(name, getattr(self, name))
            object.__setattr__(self, name, float(getattr(self, name)))

    def __str__(self) -> str:
        return f"GroupPrior(scale={self.scale:g}, lkj={self.lkj:g})"
