"""The matrix that is never formed, against least squares on dense dummies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from statsmodels_ortho import OrthoFE
from statsmodels_ortho.core.arrays import Blocks, offsets
from statsmodels_ortho.core.levels import within
from statsmodels_ortho.core.levels.dummies import Dummies
from statsmodels_ortho.core.levels.matrix import LevelMatrix
from statsmodels_ortho.core.levels.solvers import DenseFactor
from statsmodels_ortho.data.checks import redundant_levels
from statsmodels_ortho.data.inputs.factors import factorize


@pytest.mark.parametrize("n_terms", [2, 3])
def test_products_diagonal_and_coarse_matrix(n_terms):
    rng = np.random.default_rng(n_terms)
    starts, width = offsets(rng.integers(1, 9, 40)), 6 * n_terms
    n = starts[-1]
    blocks = Blocks(slice(0, n), starts, np.arange(40))
    codes = rng.integers(6, size=(n_terms, n)) + 6 * np.arange(n_terms)[:, None]
    codes[rng.random(codes.shape) < 0.2] = width
    weights = rng.lognormal(size=n) * (rng.random(n) < 0.8) * (blocks.owners != 3)
    dummies, roots = Dummies(codes, width), np.sqrt(weights)[:, None]
    dense, units = roots * dummies.times(np.eye(width)).T, roots * np.eye(40)[blocks.owners]
    rest = dense - units @ np.linalg.lstsq(units, dense, rcond=None)[0]
    matrix = within.WithinMatrix(dummies, blocks, weights, dummies.squares(weights))
    assert_allclose(matrix.toarray(), rest.T @ rest, atol=1e-11)
    assert_allclose(matrix.diagonal, (rest**2).sum(axis=0), atol=1e-11)
    shifts = rng.choice([-1.0, 0, 0, 0, 1], (width, 5))
    found = matrix._along(sparse.csr_array(shifts))
    assert_allclose(found, (rest @ shifts).T @ rest @ shifts, atol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_rough_trade_gives_the_numbers_of_the_formed_matrix(family, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((60, 60, 14)).reshape(3, -1).T, columns=["ex", "im", "year"])
    data = data[(data.ex != data.im) & (rng.random(len(data)) < 0.8)]
    size, x = rng.normal(size=(60, 14)), rng.normal(size=len(data))
    mean = np.exp(x / 2 + size[data.ex, data.year] + size[data.im, data.year] - 1)
    data = data.assign(x=x, y=rng.poisson(mean), gdp=size[data.ex, data.year])
    data["rare"] = (data.y == 0) & (rng.random(len(data)) < 0.01)

    def fit():
        formula = "y ~ x + gdp + rare | ex^im + ex^year + im^year"
        return OrthoFE.from_formula(formula, data, family=family).fit()

    fast = fit()
    assert isinstance(fast._panel.absorber.levels, within.WithinMatrix)
    monkeypatch.setattr(within, "MIN_ROWS", np.inf)
    formed = fit()
    assert not isinstance(formed._panel.absorber.levels, within.WithinMatrix)
    assert fast.nobs == formed.nobs and list(fast.params.index) == list(formed.params.index)
    assert "gdp" not in fast.params
    assert_allclose([fast.params, fast.bse], [formed.params, formed.bse], rtol=1e-8)
    assert_allclose(fast.fittedvalues, formed.fittedvalues, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")
def test_no_draw_is_lost_to_a_wild_step_in_a_tiny_level():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(np.indices((30, 30, 8)).reshape(3, -1).T, columns=["ex", "im", "year"])
    data = data[(data.ex != data.im) & (rng.random(len(data)) < 0.5)]
    size, x, n = rng.normal(0, 3.6, 30), rng.normal(size=len(data)), len(data)
    mean = np.exp(0.3 * x + size[data.ex] + size[data.im]) * rng.gamma(4, 0.25, n)
    data = data.assign(x=x, y=rng.poisson(mean), w=rng.lognormal(0, 1.5, n))
    formula = "y ~ x | ex^im + ex^year + im^year"
    res = OrthoFE.from_formula(formula, data, family="poisson", weights="w").fit()
    assert res.bootstrap(20, rng=0, n_jobs=1).n_boot_failed == 0


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")
@pytest.mark.parametrize("share", [1.0, 0.4])
def test_the_shifts_alone_find_the_years_that_trade_repeats(share, monkeypatch):
    for name in ("ALWAYS_DENSE", "MAX_DENSE"):
        monkeypatch.setattr(f"statsmodels_ortho.core.levels.matrix.{name}", 0)
    monkeypatch.setattr("statsmodels_ortho.core.levels.solvers._BAND_FILL", 0)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((10, 10, 6)).reshape(3, -1).T, columns=["ex", "im", "year"])
    data = data[(data.ex != data.im) & (rng.random(len(data)) < share)]
    data = data.assign(x=rng.normal(size=len(data)), y=rng.normal(size=len(data)))
    pairs = [data.ex * 10 + data.im, data.ex * 10 + data.year, data.im * 10 + data.year]
    rank = np.linalg.matrix_rank(np.hstack([pd.get_dummies(each) for each in pairs]) * 1.0)
    counts, search = [], redundant_levels.spanned_levels

    def counted(*arguments):
        counts.append(search(*arguments).sum())
        return search(*arguments)

    def fit():
        return OrthoFE.from_formula("y ~ x | ex^im + ex^year + im^year", data).fit()

    monkeypatch.setattr(redundant_levels, "spanned_levels", counted)
    found = fit()
    assert not any(counts) and found.df_resid == len(data) - rank - 2  # x and sigma2
    monkeypatch.setattr(LevelMatrix, "null_along_shifts", lambda m, n: np.zeros((m.size, n)))
    assert_allclose(found.effects, fit().effects, atol=1e-7)
    assert any(counts)


def test_many_right_hand_sides_take_a_dense_factor_and_agree(monkeypatch):
    monkeypatch.setattr("statsmodels_ortho.core.levels.matrix.MAX_DENSE", 100)
    rng = np.random.default_rng(0)
    rows = sparse.csr_array(rng.normal(size=(900, 250)) * (rng.random((900, 250)) < 0.05))
    matrix, values = LevelMatrix([(rows, rows)], symmetric=True), rng.normal(size=(250, 200))
    assert matrix.is_iterative and isinstance(matrix._solver_for(200), DenseFactor)
    assert_allclose(matrix.solve(values), np.linalg.solve(matrix.toarray(), values), atol=1e-9)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize("low", [-3, 2**31 - 20, -(2**31)])
def test_integers_that_are_counted_get_the_codes_of_pandas(dtype, low):
    values = pd.Series(low + np.random.default_rng(0).choice([0, 2, 3, 11], 30), dtype=dtype)
    codes, levels = pd.factorize(values, sort=True)
    assert_array_equal(factorize(values).codes, codes, strict=True)
    pd.testing.assert_index_equal(factorize(values).levels, levels)


@pytest.mark.parametrize("years_first", [False, True])
def test_a_chain_of_firms_beside_years_is_formed_and_trade_is_not(years_first):
    def suits(unit, *terms):
        sizes = [codes.max() + 1 for codes in terms]
        codes = (np.array(terms) + offsets(sizes)[:-1, None])[:: -1 if years_first else 1]
        blocks = Blocks(slice(0, len(unit)), offsets(np.bincount(unit)), np.arange(unit.max() + 1))
        return within.WithinMatrix.suits(Dummies(codes, sum(sizes)), blocks)

    worker, year = np.indices((20_000, 6)).reshape(2, -1)
    firm = worker // 8 + (np.random.default_rng(0).random(len(year)) < 0.08)
    assert not suits(worker, firm, year)
    exporter, importer, year = np.indices((100, 100, 10)).reshape(3, -1)
    assert suits(100 * exporter + importer, 10 * exporter + year, 10 * importer + year)
