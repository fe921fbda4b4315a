"""The object that a fit returns."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..arguments import require_count
from ..extras import optional
from . import archive, saving
from .effects import MarginalEffects, marginal_effects
from .files import replacing
from .fit import tracked
from .plots import PlotMethods

if TYPE_CHECKING:
    from .tables import Summary


class ProbitVBResults(PlotMethods):
    """A fitted Bayesian probit regression. Every method of fitting returns one."""

    def __repr__(self) -> str:
        n, p = self._training.rows.design.shape
        formula = " ".join((self._training.formula or "a ready matrix").split())
        shown = formula if len(formula) <= 50 else formula[:47] + "..."
        state = "" if self.converged else ", not converged"
        return f"<ProbitVBResults: {shown}; {self.method}, {n:,} rows, {p:,} coefficients{state}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def standardized(self) -> ProbitVBResults:
        """The same results with coefficients on the standardized scale, where the prior is."""
        return ProbitVBResults(self._fit, standardized=True)

    @tracked
    def summary(self, alpha: float = 0.05, top: Any = ...) -> Summary:
        """A statsmodels `Summary`, with `as_text`, `as_html`, `as_latex`, `as_markdown`, `as_csv`.

        Parameters
        ----------
        alpha : float
            The intervals hold 1 − alpha of the posterior.
        top : int or None
            Show this many coefficients, those with the clearest sign; None shows all. By default
            all of up to 200 are shown, and 20 of more.
        """
        from .summaries import coefficient_summary

        return coefficient_summary(self, alpha, top)

    @tracked
    def get_margeff(
        self, at: str = "overall", atexog: Any = None, *, size: int | None = None, seed: Any = 0
    ) -> MarginalEffects:
        """Effects on the probability in data units, one for each variable or level.

        A continuous variable gets its slope through all the terms that it is in. A categorical or
        two-valued one gets the discrete change from its reference.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average over the rows used, or evaluate at one typical row.
        atexog : mapping, optional
            Variables to hold at given values, such as `{"age": 40, "wc": "yes"}`.
        size : int, optional
            Posterior draws: by default from 10,000 for a small model to 1,000 for a large one.
        seed : int
            The draws are seeded, so the same call gives the same numbers.
        """
        return marginal_effects(self._fit, at, atexog, size, seed)

    @tracked
    def report(
        self, path: str | os.PathLike, title: str | None = None, alpha: float = 0.05
    ) -> Path:
        """Write one self-contained HTML page about the fit, and return its path."""
        from .report import render

        with replacing(path) as file:
            file.write(render(self, title, alpha).encode(errors="replace"))
        return Path(path)

    @tracked
    def save(self, path: str | os.PathLike) -> None:
        """Write the fit to one file for `probitvb.load`. It holds the rows and columns used."""
        archive.write(path, saving.content(self._fit, self._standardized))

    def to_arviz(self, size: int = 4000, seed: Any = 0, column: Any = None) -> Any:
        """`sample(size, seed, column)` for ArviZ: the variable `beta`, in four chains.

        The draws are independent, so judge an exact fit's mixing by `diagnostics` instead.
        """
        arviz = optional("arviz", "arviz")
        require_count("size", size, 4)
        draws = self.sample(size - size % 4, seed, column)
        posterior = {"beta": draws.to_numpy().reshape(4, size // 4, -1)}
        labels = {"coords": {"term": draws.columns.tolist()}, "dims": {"beta": ["term"]}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior, **labels)
        return arviz.from_dict({"posterior": posterior}, **labels)
