"""`OrthoFE`: panel models in which the effects enter a linear index."""

from __future__ import annotations

from typing import Any

from statsmodels.base.model import GenericLikelihoodModel

from .._options import check_keywords
from .._typing import ArrayLike, Column, TimeStep
from .._warnings import Note
from ..data.panel import Panel, index_panel
from ..data.sample import Sample
from ..estimation.likelihoods.fast_paths import index_likelihood
from ..families.registry import FamilyLike, plain_family, resolve_family
from .mixin import OrthoMixin


class OrthoFE(OrthoMixin, GenericLikelihoodModel):
    r"""A fixed-effect panel model, estimated without incidental-parameter bias.

    Given its unit's effects, each outcome follows `family` with the index

    .. math:: x_{it}'\beta + \eta_i + z_{it}'\eta_i^{z} + \text{offset}_{it}.

    Parameters
    ----------
    endog : array_like
    exog : array_like or None
        Without a constant.
    groups : array_like
        Each row's unit. Further columns, or a list of arrays, give further group terms.
    unit : str or int, optional
        The name or position of the group term that is the unit. By default it is the first if
        there are slopes, and else the one with most levels among those that are not time.
    family : str, statsmodels family, Tobit or Family
        "gaussian", "probit", "logit", "cloglog", "poisson", "negbin" (NB2), "gamma" or "tobit".
        Counts and gamma use the log link.
    slopes : array_like, optional
        The variables z on which each unit has its own slope.
    time : array_like, optional
        Orders a unit's rows. Formulas need it for ``lag()`` and ``lead()``.
    time_step : number, str or Timedelta, optional
        The distance between consecutive periods: a number such as 2 or 0.25 or, for dates,
        such as "2 years", "1 month" or "7 days". By default numbers are 1 apart, and dates, or
        codes such as 201912, show their own step.
    offset, exposure : array_like or float, optional
        Added to the index, the exposure in logs.
    missing : {"drop", "raise"}

    See Also
    --------
    OrthoMixin : The methods, and models with any likelihood.

    References
    ----------
    Bonhomme, S., K. Jochmans and M. Weidner (2026). A Neyman-Orthogonalization Approach to the
    Incidental Parameter Problem in Likelihood Models. Theorem 1 and section 5.1.

    Examples
    --------
    >>> from statsmodels_ortho import OrthoFE, datasets
    >>> data = datasets.load_wage_panel()
    >>> model = OrthoFE.from_formula("union ~ married + exper | nr", data, family="probit")
    >>> res = model.fit()
    """

    _KEYWORDS = (
        "groups",
        "unit",
        "family",
        "slopes",
        "time",
        "time_step",
        "offset",
        "exposure",
        "missing",
    )
    _ROLES = ("time", "offset", "exposure")

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        groups: Column | None = None,
        *,
        family: FamilyLike = "gaussian",
        unit: str | int | None = None,
        slopes: ArrayLike | None = None,
        time: Column | None = None,
        time_step: TimeStep | None = None,
        offset: Column | float | None = None,
        exposure: Column | float | None = None,
        missing: str = "drop",
        **unknown: object,
    ) -> None:
        check_keywords(type(self).__name__, unknown, self._KEYWORDS)
        self.family = self._family = plain_family(family)
        self._distribution = resolve_family(self.family)
        self._binary = self._distribution.is_binary
        if not isinstance(groups, Sample):
            roles = {"time": time, "offset": offset, "exposure": exposure}
            groups = self._read(
                endog, exog, groups, slopes, missing, unit=unit, time_step=time_step, **roles
            )
        super().__init__(endog, exog, groups, extra_params_names=self._distribution.shape_names)
        self._own_attributes = frozenset({*vars(self), "formula"})

    @classmethod
    def _wants_binary(cls, keywords: dict[str, Any]) -> bool:
        return resolve_family(keywords.get("family", "gaussian")).is_binary

    def _recipe(self) -> dict[str, Any]:
        recipe = super()._recipe()
        return {**recipe, "kwargs": {**recipe["kwargs"], "family": self._family}}

    def _arrange(self, sample: Sample) -> Panel:
        return index_panel(sample, self._distribution)

    def _adopt(self, sample: Sample) -> None:
        super()._adopt(sample)
        self._built = index_likelihood(self._panel, self._distribution)

    def _describe(self) -> tuple[str, list[Note], dict[str, Any]]:
        panel, family = self._panel, self._distribution
        count = panel.n_unchanging
        notes = (
            [Note(f"In {count} unit(s) the outcome never changes; they are kept.")] if count else []
        )
        return family.name, notes, {"family": self._family}
