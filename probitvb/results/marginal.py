"""One marginal posterior, with the methods of a frozen SciPy distribution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._typing import Array, Numbers, Seed
from ..arguments import generator, require_number
from ..blocks import spans
from ..errors import OptionError
from ..posterior.distributions import Distributions

_AT_ONCE = 4096  # points or draws, each of which may take a term for every row of the data


class Marginal:
    """The posterior of one coefficient or linear combination. Methods take numbers or arrays.

    Under `SpikeSlab` it has a point mass at zero, which `cdf`, `ppf` and `rvs` include; `pdf` is
    then the density of the rest.
    """

    def __init__(self, name: str, batch: Distributions, shift: float = 0.0) -> None:
        self.name, self._batch, self._shift = name, batch, shift

    def __repr__(self) -> str:
        return f"<Marginal {self.name}: mean {self.mean():.4g}, sd {self.std():.4g}>"

    def _each(
        self, function: Callable[[Array], Array], x: Numbers, ends: tuple[float, float]
    ) -> Numbers:
        """`function` at the finite values of x; `ends` are its limits at −∞ and +∞."""
        x = np.asarray(x, dtype=float)
        result = np.where(np.isnan(x), np.nan, np.where(x < 0, *ends))
        values = x[np.isfinite(x)]
        parts = [function(values[None, span])[0] for span in spans(len(values), _AT_ONCE)]
        result[np.isfinite(x)] = np.concatenate([[], *parts])
        return result[()]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._batch.log_tails(x - self._shift)

    def logpdf(self, x: Numbers) -> Numbers:
        """The log density."""
        return self._each(lambda at: self._batch.logpdf(at - self._shift), x, (-np.inf, -np.inf))

    def pdf(self, x: Numbers) -> Numbers:
        """The density."""
        return np.exp(self.logpdf(x))

    def cdf(self, x: Numbers) -> Numbers:
        """P(X ≤ x)."""
        return np.exp(self._each(lambda at: self._log_tails(at)[0], x, (-np.inf, 0.0)))

    def sf(self, x: Numbers) -> Numbers:
        """P(X > x)."""
        return np.exp(self._each(lambda at: self._log_tails(at)[1], x, (0.0, -np.inf)))

    def ppf(self, q: Numbers) -> Numbers:
        """The quantile function; NaN outside [0, 1]."""
        q = np.asarray(q, dtype=float)
        coded = np.select([q == 0, q == 1, (q > 0) & (q < 1)], [-np.inf, np.inf, q], np.nan)
        return self._each(self._batch.ppf, coded, (-np.inf, np.inf)) + self._shift

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The equal-tailed interval that holds this much probability."""
        require_number("confidence", confidence, 0, 1)
        low, high = self.ppf([(1 - confidence) / 2, (1 + confidence) / 2])
        return float(low), float(high)

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: Seed = None,
        *,
        seed: Seed = None,
    ) -> Numbers:
        """Independent draws. `seed` is another name for `random_state`."""
        rng = generator(seed if random_state is None else random_state)
        draws = np.empty(() if size is None else size)
        for span in spans(draws.size, _AT_ONCE):
            draws.reshape(-1)[span] = self._batch.rvs(span.stop - span.start, rng)
        return draws[()] + self._shift

    def mean(self) -> float:
        """The mean."""
        return float(self._batch.mean[0, 0]) + self._shift

    def median(self) -> float:
        """The median."""
        return float(self.ppf(0.5))

    def std(self) -> float:
        """The standard deviation."""
        return float(self._batch.sd[0, 0])

    def var(self) -> float:
        """The variance."""
        return self.std() ** 2

    def stats(self, moments: str = "mv") -> Numbers:
        """Any of the mean, variance, skewness and excess kurtosis ("mvsk"), in that order."""
        if not moments or set(moments) - set("mvsk"):
            raise OptionError(f"moments must be letters from 'mvsk', not {moments!r}.")
        values = self.mean(), self.var(), *(float(part[0]) for part in self._batch.shape())
        chosen = tuple(value for key, value in zip("mvsk", values, strict=True) if key in moments)
        return chosen[0] if len(chosen) == 1 else chosen
