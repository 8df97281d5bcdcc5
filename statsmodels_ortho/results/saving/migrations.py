"""From each earlier format of saved results to the next.

A migration works on the frozen form, in which every container is a tuple led by its kind, so that
it needs none of the user's code.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import chain
from typing import Any

from ...data.cluster_columns import AS_GIVEN
from ...data.inputs.rules import Rules

Form = dict[str, Any]
FORMAT_VERSION = 5
# The rules that came with each format. A model from before goes on without them.
_RULES_SINCE = {
    2: (
        "expressions_see_all_rows",
        "strict_formulas",
        "settled_clock",
        "unit_is_never_time",
        "sharp_collinearity",
        "levels_can_separate",
        "measured_counts",
        "faithful_dtypes",
    ),
    3: ("crossed_by_default",),
    4: ("typical_bases", "kept_references"),
    5: (
        "missing_codes",
        "far_rows_judged",
        "centred_levels",
        "centred_slopes",
        "observed_information",
        "capped_freedom",
        "numbered_labels",
        "robust_prior_means",
        "slopes_on_any_term",
        "lags_move_together",
        "single_precision",
    ),
}


def rules_of(recipe: Form) -> Rules:
    """Return the rules of a saved model. Recipes of format 1 carry no version."""
    later = [names for since, names in _RULES_SINCE.items() if since > recipe.get("version", 1)]
    return Rules(**dict.fromkeys(chain(*later), False) | recipe.get("rules", {}))


def _header(form: Form) -> dict[str, str]:
    state = dict(form["state"][1])
    if form["kind"] == "path":  # ask its first member
        fits = state["columns"][1][0][1]
        return _header(fits[1][0][1][1])
    return dict(pair for _, pair in state["header"][1]) if "header" in state else {}


def _from_format_1(form: Form) -> Form:
    """Add what tests and predictions now read."""
    kind, items = form["state"]
    state = dict(items)
    if "cov_notes" in state:
        clusters = re.search(r"\((\d+) clusters\)", " ".join(state["cov_notes"][1]))
        df = int(clusters[1]) - 1 if clusters else state["df_resid"]
        state |= {"use_t": False, "df_inference": df}
    added: Form = {"panel": {"separated": ("list", [])}, "path": {"undefined": ("dict", [])}}
    return {**form, "state": (kind, list((state | added.get(form["kind"], {})).items()))}


def _from_format_2(form: Form) -> Form:
    """Pin what was then the only choice: a panel's fit corrects its first term."""
    (kind, items), deferred = form["state"], dict(form["deferred"])
    state = dict(items)
    if form["kind"] == "panel":
        unit = _header(form)["Effects"].split(" + ")[0].partition("[")[0]
        state |= {"crossed": ("tuple", []), "corrected_terms": ("list", [unit] * bool(state["q"]))}
    notes = " ".join(state["cov_notes"][1]) if "cov_notes" in state else ""
    if way := re.search(r"(?:clustered by|bootstrap over) (.*?) \((\d+) clusters\)", notes):
        state["clusters"] = "list", [("tuple", [way[1], int(way[2])])]
    steps = deferred.get("steps", ("list", []))[1]
    if steps and "Rows per Unit" in _header(form):
        (_, (method, (_, arguments))), *rest = steps
        if "first_step" not in dict(arguments):  # a saved first step is pinned by itself
            first = "tuple", [method, ("dict", [*arguments, ("correct", "first")])]
            deferred["steps"] = "list", [first, *rest]
    return {**form, "state": (kind, list(state.items())), "deferred": deferred}


def _step_of_format_3(method: str, arguments: Form, linked: bool) -> Any:
    is_fit = method in ("fit", "fit_orders") and "first_step" not in arguments
    if is_fit:
        arguments["_centre_terms"] = False
    if linked and (is_fit or method == "get_robustcov_results"):
        if arguments["cov_type"] == "cluster":
            arguments["cov_type"] = None
        holder = dict(arguments["cov_kwds"][1]) if is_fit else arguments
        if holder.get("groups") is not None:
            holder["groups"] = "dict", [(AS_GIVEN, holder["groups"])]
        if is_fit:
            arguments["cov_kwds"] = "dict", list(holder.items())
    return "tuple", [method, ("dict", list(arguments.items()))]


def _from_format_3(form: Form) -> Form:
    """Pin the origin of the effects and the clusters of links, and record what tables read."""
    kind, items = form["state"]
    deferred = dict(form["deferred"])
    header = _header(form)
    if "Effects" not in header:
        return form
    names: list[str] = []
    for term in re.split(r" \+ (?![^\[]*\])", header["Effects"]):
        name, bracket, slopes = term.partition("[")
        names += dict.fromkeys(name.replace(":", "^") + rest for rest in ("", bracket + slopes))
    steps = [
        _step_of_format_3(method, dict(arguments), "Rows per Node" in header)
        for _, (method, (_, arguments)) in deferred["steps"][1]
    ]
    added = {"group_terms": ("list", names), "prelim": header.get("Prelim")}
    state = kind, list((added | dict(items)).items())
    return {**form, "state": state, "deferred": {**deferred, "steps": ("list", steps)}}


def _step_of_format_4(method: str, arguments: Any, of_panel: bool) -> Any:
    kind, items = arguments
    if of_panel and method in ("fit", "fit_orders") and "first_step" not in dict(items):
        items = [*items, ("variance", "common"), ("gaps", "ignore")]
    renamed = {
        "treatment_effects": "_treatment_effects_by_spelling",
        "effect_moments": "_effect_moments_with_one_variance",
    }
    return "tuple", [renamed.get(method, method), (kind, items)]


def _from_format_4(form: Form) -> Form:
    """Pin the rows that count as treated, the rules for lags, and the noise of the effects."""
    if "steps" not in form["deferred"]:
        return form
    of_panel = "Effects" in _header(form)
    steps = [_step_of_format_4(a, b, of_panel) for _, (a, b) in form["deferred"]["steps"][1]]
    return {**form, "deferred": {**form["deferred"], "steps": ("list", steps)}}


# Entry v turns the saved form of version v into that of version v + 1.
MIGRATIONS: dict[int, Callable[[Form], Form]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
}
