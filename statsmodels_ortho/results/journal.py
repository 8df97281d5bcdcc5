"""Results as a column of a maketables table, through that package's plug-in attributes."""

from __future__ import annotations

import re
import sys
from typing import Any

import pandas as pd

from .hypotheses import Tested

# A key that maketables does not know is printed as it is, whichever results come first.
_UNITS, _ESTIMATOR, _MEASURE = "Units", "Estimator", "Reports"


def _typesettable(name: str) -> str:
    """maketables does not escape LaTeX, and does not say which format it will write."""
    return re.sub(r"[_$#%&{}~\\]", " ", name.replace("^", " × ")).strip()


class TableColumn(Tested):
    @property
    def _order_label(self) -> str:
        if self.q:
            return str(self.q)
        return "MLE" if dict(self._state["header"]).get("Prelim") == "mle" else "Plug-in"

    @property
    def _estimator(self) -> str:
        kind = "Orthogonal, q=" if self.q else ""
        return kind + self._order_label

    @property
    def _group_terms(self) -> list[str]:
        """The group terms, spelled as in pyfixest so that tables give both one row."""
        effects, out = dict(self._state["header"]).get("Effects", ""), []
        for term in re.split(r" \+ (?![^\[]*\])", effects) if effects else ():
            name, bracket, slopes = term.partition("[")
            out.append(name.replace(":", "^"))
            if bracket:
                out.append(out[-1] + bracket + slopes)
        return out

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        for level in (95, 90):
            limits = self.conf_int(1 - level / 100)
            columns |= {f"ci{level}l": limits[0], f"ci{level}u": limits[1]}
        return pd.DataFrame(columns).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._state["outcome"]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._group_terms) or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        """Labels that compile, for the names that the user has given none."""
        given = (
            sys.modules["maketables"].MTable.DEFAULT_LABELS if "maketables" in sys.modules else {}
        )
        parts = [part for name in self._state["names"] for part in name.split(":")]
        names = [self._state["outcome"], *self._group_terms, *parts]
        names += [re.sub(r"^C\((\w+).*|\[.*", r"\1", part) for part in parts]  # factors' variables
        labels = {name: _typesettable(name) for name in names if name not in given}
        return {name: label for name, label in labels.items() if label != name}

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        names = [name for name, _ in self._state.get("clusters", [])]
        return {"vcov_type": self._state["cov_type"], "clustervar": names or None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        measure = [] if self._state["label"] == "coef" else [_MEASURE]
        return ["N", _UNITS, _ESTIMATOR, *measure, "se_type", "n_clusters"]

    def __maketables_stat__(self, key: str) -> object:
        state, clusters = self._state, self._state.get("clusters", [])
        if key in ("r2_within", "ll"):
            return getattr(self, "llf" if key == "ll" else "rsquared_within", None)
        errors = "by: " + "+".join(_typesettable(name) for name, _ in clusters)
        if state["cov_type"] != "cluster":
            errors = f"{state['cov_type']} {errors}" if clusters else state["cov_type"]
        elif not clusters:
            errors = "by: shared members"
        stats = {
            "N": state["nobs"],
            _UNITS: state["n_groups"],
            _ESTIMATOR: self._estimator,
            _MEASURE: state["label"],
            "q": state["q"],
            "se_type": errors,
            "n_clusters": " / ".join(f"{count:,}" for _, count in clusters) or None,
            "df_model": len(state["names"]),
            "df_resid": state["df_resid"],
        }
        return stats.get(key)

    def to_list(self) -> list[Any]:
        """Return these results as maketables' ``ETable`` takes them. It calls this itself."""
        return [_PluginOnly(self)]


class _PluginOnly:
    """maketables reads whatever has `params` as statsmodels' results, and skips its plug-in."""

    def __init__(self, results: TableColumn) -> None:
        self._results = results

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__maketables_"):
            raise AttributeError(name)
        return getattr(self._results, name)
