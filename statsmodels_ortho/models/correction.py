"""Which group terms a fit corrects, and what it says of the bias that it leaves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._options import check_choice
from .._warnings import Note, SpecificationWarning
from ..data.columns import listed
from ..data.panel import Panel
from ..data.sample import Sample
from ..data.weighting import is_weighted
from ..families.base import Distribution

# A term's share of the bias, in standard errors, grows as its levels over the root of the rows.
LEVELS_PER_ROOT_OF_ROWS = 0.2
_FEW_ROWS_PER_LEVEL = 30
_MAX_BESIDE_NODES = 1000


class Correction(NamedTuple):
    places: tuple[int, ...]  # of the terms that are corrected
    notes: list[Note]  # on those that are not


def wanted_terms(sample: Sample, correct: str) -> tuple[int, ...]:
    """Return the places of the terms that `correct` asks for. The first is always among them."""
    check_choice("correct", correct, ("auto", "all", "first"))
    least = {
        "all": 0,
        "auto": LEVELS_PER_ROOT_OF_ROWS * np.sqrt(sample.n_outcomes),
        "first": np.inf,
    }
    sizes = [len(factor.levels) for factor in sample.factors]
    return tuple(place for place, size in enumerate(sizes) if not place or size > least[correct])


def hindrance(sample: Sample, family: Distribution, prelim: object = "shrink") -> str | None:
    """Name what rules out a correction of several terms, if anything does."""
    if sample.lagged_outcome:
        return "a lagged outcome"
    if len(sample.slopes):
        return "unit slopes"
    if is_weighted(sample) and not family.exact_slopes:
        return "weights"
    if not isinstance(prelim, str):
        return "effects of your own"
    return f"prelim={prelim!r}" if prelim in ("split", "posterior") else None


def refuse_hindered(sample: Sample, correct: str, reason: str) -> None:
    """Refuse what cannot fall back on the first term alone."""
    first = sample.encoder.terms[0].name
    if sample.linked:
        raise ValueError(f"A model with {first} is not available with {reason}.")
    cure = (
        f"correct='first', which corrects only {first!r} and leaves the bias from the other terms"
    )
    if correct == "all" and len(sample.factors) > 1:
        raise ValueError(f"correct='all' is not available with {reason}. Use {cure}.")
    others = [sample.encoder.terms[place].name for place in wanted_terms(sample, correct)[1:]]
    if others and "posterior" in reason:
        raise ValueError(
            f"{reason} averages over one effect for each unit, but {listed(others)} has enough "
            f"levels to be corrected too. Use prelim='shrink', or {cure}."
        )


def refuse_many_common_levels(sample: Sample, places: tuple[int, ...]) -> None:
    """Beside nodes, each level that is not corrected costs a pass over the data."""
    count = sum(len(factor.levels) for k, factor in enumerate(sample.factors) if k not in places)
    if sample.linked and count > _MAX_BESIDE_NODES:
        raise ValueError(
            f"Beside nodes, at most {_MAX_BESIDE_NODES:,} levels can go uncorrected, and the other "
            f"terms have {count:,}. Use correct='all'."
        )


def estimated_terms(panel: Panel, places: tuple[int, ...]) -> tuple[int, ...]:
    """Return those of `places` that the panel has kept."""
    if panel.crossing is not None:
        return panel.crossing.places
    width = panel.rows.dummies.width
    return tuple(k for k in places if not k or (panel.dummy_columns[k] < width).any())


def _bias_left(sample: Sample, family: Distribution, place: int) -> str:
    """Say what follows from estimating a term with many levels as common parameters."""
    terms, factors = sample.encoder.terms, sample.factors
    if family.exact_slopes and not family.log_link and not sample.lagged_outcome:
        free = len(sample.y) - len(factors[0].levels) * (1 + len(sample.slopes))
        share = min(len(factors[place].levels) / max(free, 1), 1.0)
        return (
            "The coefficients are exact, but sigma2 does not count these levels, and is too small "
            f"by up to {share:.0%}; so are variances under cov_type='nonrobust'."
        )
    return (
        f"Only {terms[0].name!r} is orthogonalized, so the incidental-parameter bias from "
        f"{terms[place].name!r} is not corrected."
    )


def bias_notes(panel: Panel, family: Distribution, reason: str | None) -> list[Note]:
    """Warn of the later terms that are not corrected: by the user's choice, or for a `reason`."""
    sample, notes = panel.sample, []
    missed = wanted_terms(sample, "first" if reason is None else "auto")
    for place, columns in panel.dummy_columns.items():
        typical = np.median(np.bincount(sample.factors[place].codes, sample.trials))
        few = typical < _FEW_ROWS_PER_LEVEL
        if (few or place in missed) and (columns < panel.rows.dummies.width).any():
            text = (
                f"The group term {sample.encoder.terms[place].name!r} has about {typical:g} rows "
                f"per level. {_bias_left(sample, family, place)}"
            )
            if reason is not None:
                text += f" Several terms cannot be corrected with {reason}"
                text += "." if few else "; correct='first' accepts that without this warning."
            notes.append(Note(text, SpecificationWarning))
    return notes
