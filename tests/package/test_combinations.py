"""The manual shows the table of what combines. test_sweep.py checks the refusals themselves."""

from pathlib import Path

from statsmodels_ortho._combinations import CONFLICTS, HINDRANCES, Feature

LIMITS = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")


def manual_rows():
    """Return a row for each feature and cure, with all that the feature does not go with."""
    rows = {}
    for (first, *others), _, cure, _ in CONFLICTS:
        rows.setdefault((first, cure), []).append(" and ".join(each.value for each in others))
    return [f"| {a.value} | {'; '.join(b)} | {cure} |" for (a, cure), b in rows.items()]


def test_the_manual_has_every_row_and_no_other():
    section = LIMITS.split("## What does not combine")[1].split("\n## ")[0]
    assert [line for line in section.splitlines() if line.startswith("|")][2:] == manual_rows()


def test_no_row_is_hidden_by_an_earlier_one():
    sets = [set(conflict.features) for conflict in CONFLICTS]
    assert not [later for k, later in enumerate(sets) if any(one <= later for one in sets[:k])]


def test_every_feature_has_a_use():
    rows = [*HINDRANCES, *(conflict.features for conflict in CONFLICTS)]
    assert set().union(*rows) == set(Feature)
