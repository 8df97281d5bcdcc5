import numpy as np
from helpers import assert_same, panel
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from statsmodels_ortho import FormulaError, OrthoFE
from statsmodels_ortho.data.lags import extract_lags
from statsmodels_ortho.data.syntax import (
    GroupTerm,
    names_in,
    parse_groups,
    parse_team,
    split_formula,
)

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=12)
families = st.sampled_from(["gaussian", "probit", "logit", "poisson", "gamma", "tobit"])
prelims = st.sampled_from(["shrink", "mle", "split"])
seeds = st.integers(0, 2**32 - 1)


def estimate(data, family, prelim):
    options = {"n_splits": 2, "rng": 0} if prelim == "split" else {}
    return OrthoFE.from_formula("y ~ x + d | id", data, family=family).fit(2, prelim, **options)


@seeded
@given(families, prelims, seeds)
def test_row_order_and_labels_do_not_matter(family, prelim, seed):
    data, rng = panel(family, 120, 8), np.random.default_rng(seed)
    labels = np.array([f"unit {k}" for k in rng.permutation(120)])
    messy = data.assign(id=labels[data.id]).iloc[rng.permutation(len(data))]
    clean, res = estimate(data, family, prelim), estimate(messy, family, prelim)
    assert_same(clean, res)
    assert_allclose(res.effects[labels], clean.effects, atol=1e-6)


@seeded
@given(families, prelims, st.floats(-8, 8), st.floats(-3000, 3000))
def test_a_regressors_units_do_not_matter(family, prelim, power, shift):
    data, scale = panel(family, 120, 8), 10.0**power
    clean, res = (
        estimate(data, family, prelim),
        estimate(data.assign(x=(data.x + shift) * scale), family, prelim),
    )
    factor = np.where(clean.params.index == "x", scale, 1.0)
    assert_allclose(res.params * factor, clean.params, rtol=1e-6, atol=1e-8)
    assert_allclose(res.bse * factor, clean.bse, rtol=1e-4)


PIECES = [
    "y",
    "id",
    "~",
    "|",
    "+",
    ":",
    "^",
    "[",
    "]",
    "(",
    ")",
    ",",
    " ",
    "`",
    "'",
    '"',
    "Q",
    "C",
    "lag",
    "team",
    "1",
    "é",
    "\n",
]


@settings(seeded, max_examples=1500)
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
def test_any_string_parses_or_raises_our_error(text):
    for parse in (parse_groups, parse_team, split_formula, names_in, lambda t: extract_lags([t])):
        try:
            assert parse(text) is not None
        except FormulaError as error:
            assert str(error)


names = st.from_regex(r"[a-z_][a-z0-9_]{0,5}", fullmatch=True)
terms = st.builds(
    GroupTerm,
    st.lists(names, min_size=1, max_size=3).map(tuple),
    st.lists(names, max_size=2, unique=True).map(tuple),
)


@settings(seeded, max_examples=100)
@given(
    st.lists(terms, min_size=1, max_size=3, unique_by=lambda term: frozenset(term.factors)),
    st.sampled_from(":^"),
)
def test_written_group_terms_are_read_back(written, join):
    text = " + ".join(
        join.join(t.factors) + f"[{', '.join(t.slopes)}]" * bool(t.slopes) for t in written
    )
    assert parse_groups(text) == written
