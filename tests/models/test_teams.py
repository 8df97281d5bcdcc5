import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import TEAMS, assert_same
from numpy.testing import assert_allclose

from statsmodels_ortho import (
    CollinearityWarning,
    ConvergenceWarning,
    InferenceWarning,
    OrthoNonlinear,
    OrthoTeams,
    OrthoWarning,
    PredictionWarning,
    datasets,
)
from statsmodels_ortho.estimation.network.teams import Allocation, TeamSystem
from statsmodels_ortho.inference.covariance.influence import Part, SharedMembers

TRIPLES = "quality ~ 1 | team(author1, author2, author3)"


def fit(table, formula=TEAMS, **keywords):
    return OrthoTeams.from_formula(formula, table, **keywords).fit(n_splits=4, rng=0)


@pytest.mark.slow
def test_orthogonalization_removes_the_bias_at_the_papers_size():
    data = datasets.simulate_teams(rng=0)
    model = OrthoTeams.from_formula(TEAMS, data)
    path = model.fit_orders([0, 1, 2, 6], n_splits=5, rng=0, targets=["observed"])
    assert list(path.params.columns) == ["beta(2)", "gamma(2)", "sigma2(1)", "sigma2(2)"]
    assert_allclose(path.params.loc[0], [1.06, 0.51, 1.28, 1.16], atol=0.07)
    assert (np.abs(path.params.loc[6] - 1) < 3 * path.bse.loc[6]).all()
    assert path.diagnostics["params"][1].pvalue < 1e-6
    true = np.exp(0.5) * np.exp(data.dropna()[["effect1", "effect2"]].to_numpy()).mean()
    assert path.targets["observed"][6].params.iloc[0] == pytest.approx(true, rel=0.05)
    assert path[6].check_beta() == pytest.approx(path[6].params["beta(2)"], abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [-6.0, -1e-9, 0.0, 0.4, 3.0])
def test_the_fast_path_equals_the_general_one(gamma, articles):
    system = OrthoTeams.from_formula(TEAMS, articles)._system(None, 2, 0, "")
    point = system.start(np.array([1.2, gamma, 0.7, 1.1]))
    for q in (0, 1, 4, 6):
        values = []
        for system.use_fast_path in (True, False):
            teams = Allocation("observed"), Allocation(((0, 5), (7, 2)))
            outputs = [system.mean_output(point, q, each) for each in teams]
            values.append(
                np.r_[
                    system.equations(point, q), outputs, system.scores(point, q).matrix[:50].ravel()
                ]
            )
        assert_allclose(*values, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("gamma", [-3.0, 0.0, 0.4, 2.0])
def test_teams_in_one_dimension_fewer_equal_the_general_code(gamma):
    table = datasets.simulate_teams(60, 40, n_triples=40, sigma2=(0.4, 0.6), rng=0)
    noise = np.random.default_rng(0).normal(size=(2, len(table)))
    table = table.assign(z=noise[0], close=noise[1] * table.author2.notna())
    formula = TRIPLES.replace("~ 1", "~ z + close")
    system = OrthoTeams.from_formula(formula, table, max_size=3)._system(None, 2, 0, "")
    point = system.start(np.array([0.0, 0.2, 1.2, 0.5, 0.7, 1.1, 0.9, gamma, 0.5]))
    teams = "observed", "random", ((0, 5), (7, 2), (3, 9))
    for q in range(6):
        values = []
        for system.use_fast_path in (True, False):
            outputs = [system.outputs(point, q, system.blocks_of(Allocation(t, 3))) for t in teams]
            values.append(np.concatenate([*outputs, system.scores(point, q).matrix.ravel()]))
        assert_allclose(*values, rtol=1e-6, atol=1e-7)


def test_the_equations_are_smooth_through_gamma_zero(articles):
    model = OrthoTeams.from_formula(TEAMS, articles)
    effects = articles.groupby("author1").effect1.first()
    low, middle, high = (
        model.ortho_score([1, g, 1, 1], effects, 6).mean() for g in (-1e-5, 0, 1e-5)
    )
    assert_allclose((low + high) / 2, middle, atol=1e-8)


def test_the_covariance_sums_over_blocks_that_share_a_member():
    rng = np.random.default_rng(0)
    keys = np.array([rng.choice(40, 3, replace=False) for _ in range(60)])
    keys[:20, 2] = keys[:5, 1] = -1
    values = rng.normal(size=(60, 2)) + 1
    share = np.array([[bool(set(a) & set(b) - {-1}) for a in keys] for b in keys])
    assert_allclose(SharedMembers().covariance([Part(values, keys)]), values.T @ share @ values)


@pytest.mark.slow
def test_covariates_are_estimated_and_their_error_is_counted(articles, monkeypatch):
    rng = np.random.default_rng(1)
    pair = articles.author2.notna()
    # z is nearly a pair dummy, so its error passes into beta(2).
    table = articles.assign(
        z=pair + rng.normal(0, 0.1, len(articles)), year=rng.integers(3, size=len(articles))
    )
    table["quality"] *= np.exp(0.5 * table.z + 0.2 * table.year)
    formula = "quality ~ C(year) + z | team(author1, author2)"
    res = fit(table, formula)
    ols = smf.ols("np.log(quality) ~ C(year) + z + C(author1)", table[~pair]).fit()
    names = list(res.params.index[:3])
    assert_allclose(res.params[names], ols.params[names])
    net = table.quality / np.exp(
        res.params[names] @ np.array([table.year == 1, table.year == 2, table.z])
    )
    # The two tables order their outputs differently, so many splits are needed to compare them.
    estimated, known = (
        OrthoTeams.from_formula(f, t).fit(n_splits=60, rng=0)
        for f, t in ((formula, table), (TEAMS, table.assign(quality=net)))
    )
    assert (np.abs(estimated.params[3:] - known.params) < 0.25 * known.bse).all()
    relative = [r.bse["beta(2)"] / r.params["beta(2)"] for r in (estimated, known)]
    assert relative[0] == pytest.approx(np.hypot(relative[1], res.bse["z"]), rel=0.1)
    monkeypatch.setattr(TeamSystem, "use_fast_path", False)
    assert_same(res, fit(table, formula), 1e-6)


def test_team_level_and_absorbed_covariates(articles):
    close = articles.author2.notna() & (np.arange(len(articles)) % 2 == 0)
    table = articles.assign(
        close=close * 1, quality=articles.quality * np.exp(0.4 * close), fixed=articles.author1 % 3
    )
    with pytest.warns(CollinearityWarning, match="'fixed'"):
        res = fit(table, "quality ~ close + fixed | team(author1, author2)")
    assert abs(res.params["close"] - 0.4) < 3 * res.bse["close"]


def test_teams_of_three():
    table = datasets.simulate_teams(
        500, 600, n_triples=600, beta=1.3, gamma=0.5, sigma2=(0.3, 0.4), rng=0
    )
    res = OrthoTeams.from_formula(TRIPLES, table, max_size=3).fit(3, n_splits=2, rng=0)
    assert list(res.params.index[4:]) == ["beta(3)", "gamma(3)", "sigma2(3)"]
    assert (np.abs(res.params - [1.3, 0.5, 0.3, 0.4, 1.3, 0.5, 0.4]) < 3 * res.bse).all()
    pairs_only = fit(table, TRIPLES)
    assert_same(pairs_only, fit(table[table.author3.isna()]))
    assert "600 team(s) of more than 2" in " ".join(pairs_only.notes)


@pytest.mark.slow
def test_the_average_output_of_triples(tmp_path):
    table = datasets.simulate_teams(
        3000, 500, n_triples=3000, beta=1.3, gamma=0.0, sigma2=(0.3, 0.4), sorting=0.7, rng=0
    )
    res = OrthoTeams.from_formula(TRIPLES, table, max_size=3).fit(n_splits=3, rng=0)
    triples, seats = table.dropna(), ["author1", "author2", "author3"]
    effects = triples[["effect1", "effect2", "effect3"]].to_numpy()
    pool = pd.Series(effects.ravel()).groupby(triples[seats].to_numpy().ravel()).first()
    true = np.array([np.exp(effects.mean(axis=1)).mean(), np.exp(pool / 3).mean() ** 3])
    true *= 1.3 * np.exp(0.2)
    output = res.average_output(["observed", "random"], size=3)
    assert (np.abs(output.params - true) < 2 * output.bse).all() and (output.bse < 0.2).all()
    # The estimate of gamma is noisy, so the closer check is at the true parameters.
    system = res._source.run.system
    point = system.start(np.array([1.3, 0.0, 0.3, 0.4, 1.3, 0.0, 0.4]))
    found = [system.mean_output(point, 4, Allocation(name, 3)) for name in output.params.index]
    assert_allclose(found, true, rtol=0.02)
    assert "Average Output of Triples" in output.summary().as_text()
    given = res.average_output(triples[seats])
    assert given.params["given triples"] == pytest.approx(true[0], rel=0.04)
    output.save(tmp_path / "output")
    loaded = type(output).load(tmp_path / "output")
    assert_allclose(loaded.q_diagnostic().statistic, output.q_diagnostic().statistic, rtol=1e-6)
    for arguments, size, text in [
        (table[seats], None, "have an empty seat"),
        ([(1, 2, 1)], None, "same member twice: 1"),
        ([(1, 2)], 3, "has 2 columns"),
        ("observed", 4, "teams of 4. Use 2 or 3"),
    ]:
        with pytest.raises(ValueError, match=text):
            res.average_output(arguments, size=size)


def test_triples_need_their_technology(teams):
    with pytest.raises(ValueError, match="Fit with max_size=3"):
        teams.average_output(size=3)


def test_a_team_that_loses_a_member_never_becomes_a_solo_output(articles, teams):
    extra = pd.DataFrame(
        {"quality": 50.0, "author1": [9001, 9001, 3], "author2": [np.nan, 4, 9002]}
    )
    res = fit(pd.concat([articles, extra]))
    assert_same(res, teams)
    assert (
        "2 member(s) with fewer than 2 solo output(s), with their 1 solo output(s) and 2 team(s)"
        in " ".join(res.notes)
    )


def test_any_layout_of_the_same_teams_gives_the_same_fit(articles, teams):
    assert_same(teams, fit(articles.sample(frac=1, random_state=0)))
    assert_same(teams, fit(articles.rename(columns={"author1": "author2", "author2": "author1"})))
    assert_same(teams, fit(articles.assign(author1=articles.author1.astype(str))))
    names = {k: f"name {997 * k % 600}" for k in range(600)}
    assert_same(
        teams,
        fit(
            articles.assign(
                author1=articles.author1.map(names), author2=articles.author2.map(names).fillna("")
            )
        ),
    )
    assert_same(teams, fit(articles.convert_dtypes()))
    assert_same(teams, fit(articles.assign(quality=articles.quality * 1e6)))
    assert_same(
        teams,
        OrthoTeams(articles.quality, None, articles[["author1", "author2"]]).fit(n_splits=4, rng=0),
    )
    long = (
        articles.reset_index()
        .melt(["index", "quality"], ["author1", "author2"], value_name="who")
        .dropna()
    )
    assert_same(
        teams,
        OrthoTeams.from_long("quality ~ 1", long, output="index", member="who").fit(
            n_splits=4, rng=0
        ),
    )


def test_known_effects_free_every_solo_output(articles):
    effects = articles.groupby("author1").effect1.first()
    solo = articles.author2.isna()
    table = articles[~solo | ~articles.author1.duplicated()]
    res = OrthoTeams.from_formula(TEAMS, table).fit(0, effects, n_splits=1, rng=0)
    assert res.n_blocks == 900 and (np.abs(res.params - [1, 1, 0.3, 0.3]) < 3 * res.bse).all()
    with pytest.raises(ValueError, match="no usable pair.*900 rows"):
        OrthoTeams.from_formula(TEAMS, table).fit()
    with pytest.raises(ValueError, match="no finite value for 1 unit"):
        OrthoTeams.from_formula(TEAMS, table).fit(0, effects.iloc[1:])


def test_averaging_splits_is_near_pooling(teams):
    averaged = teams.model.fit(n_splits=4, rng=0, aggregate="mean")
    assert (np.abs(averaged.params - teams.params) < 0.3 * teams.bse).all()
    assert averaged.average_output().params.iloc[0] == pytest.approx(
        teams.average_output().params.iloc[0], rel=0.01
    )


def test_sorting_raises_output_under_complementarity():
    table = datasets.simulate_teams(3000, 4000, gamma=0.0, sigma2=(0.3, 0.3), sorting=0.7, rng=0)
    res, pairs = fit(table), table.dropna()
    output = res.average_output(["observed", "random", "difference"])
    pool = (
        pd.Series(np.r_[pairs.effect1, pairs.effect2], np.r_[pairs.author1, pairs.author2])
        .groupby(level=0)
        .first()
    )
    true = np.exp(0.15) * np.array(
        [np.exp((pairs.effect1 + pairs.effect2) / 2).mean(), np.exp(pool / 2).mean() ** 2]
    )
    assert_allclose(output.params[:2], true, rtol=0.04)
    assert (
        abs(output.params["difference"] - (true[0] - true[1]))
        < 2 * output.bse["difference"]
        < true[0] - true[1]
    )
    assert np.squeeze(output.t_test("observed = random").sd) == pytest.approx(
        output.bse["difference"], rel=1e-4
    )
    assert res.average_output(pairs[["author1", "author2"]]).params.iloc[0] == pytest.approx(
        true[0], rel=0.04
    )
    with pytest.raises(ValueError, match="not in the estimation sample: 'nobody'"):
        res.average_output([(1, "nobody")])
    with pytest.warns(InferenceWarning, match="1 pair"):
        res.average_output([(1, 2)])


def test_the_quasi_differenced_estimate():
    table = datasets.simulate_teams(300, 1500, gamma=0.6, sigma2=(0.01, 0.01), rng=0)
    assert fit(table).check_gamma() == pytest.approx(0.6, abs=0.1)
    solo = table.author2.isna()
    pairs = table[~solo]
    forest = pairs[(pairs.author1 < pairs.author2) & ~pairs.author1.duplicated()]
    with pytest.warns(ConvergenceWarning, match="trivial"):
        assert np.isnan(fit(pd.concat([table[solo], forest])).check_gamma())


def test_a_barely_identified_gamma_is_reported_and_spoils_no_other_order():
    table = datasets.simulate_teams(150, 60, sigma2=(4.0, 4.0), rng=1)
    with pytest.warns(OrthoWarning, match="No root|barely identified"):
        path = OrthoTeams.from_formula(TEAMS, table).fit_orders(
            range(5), n_splits=2, rng=0, targets=["observed"]
        )
    assert path[0].converged
    assert all("gamma(2)" in " ".join(path[q].notes) or not path[q].converged for q in (3, 4))
    assert ("no root" in path.summary().as_text()) == path.params.isna().any(axis=None)


def test_predictions(teams, articles):
    row = articles.dropna().iloc[[0]]
    beta, gamma, _, variance = teams.params
    levels = np.exp(teams.effects[[row.author1.item(), int(row.author2.item())]])
    expected = beta * np.mean(levels**gamma) ** (1 / gamma) * np.exp(variance / 2)
    assert teams.predict(row).item() == pytest.approx(expected) == teams.predict()[row.index].item()
    with pytest.warns(PredictionWarning):
        assert teams.predict(row.assign(author2=-5)).isna().all()


def test_bad_teams(articles):
    with pytest.raises(ValueError, match=r"'quality' must be positive.*2 rows \(index 3, 8\)"):
        fit(articles.assign(quality=articles.quality.mask(articles.index.isin([3, 8]), 0.0)))
    with pytest.raises(ValueError, match=r"twice.*1 row \(index 2\)"):
        fit(articles.assign(author2=articles.author2.mask(articles.index == 2, articles.author1)))
    with pytest.raises(ValueError, match="no usable pair"):
        fit(articles[articles.author2.isna()])
    with pytest.raises(ValueError, match=r"team\(author1, author2\)"):
        fit(articles, "quality ~ 1 | author1")
    with pytest.raises(ValueError, match="cov_type must be"):
        OrthoTeams.from_formula(TEAMS, articles).fit(cov_type="nonrobust")


def ces(params, effects, exog):
    if len(effects) == 1:
        return effects[0]
    return np.log(params[0]) + np.log(np.exp(params[1] * effects).mean(axis=0)) / params[1]


CES = {
    "mean": ces,
    "sd": lambda params, size, exog: np.sqrt(params[1 + size]),
    "start_params": {"beta": 1.0, "gamma": 0.5, "solo": 1.0, "pair": 1.0},
    "positive": ["beta", "solo", "pair"],
}
LOGS = "np.log(quality) ~ 1 | team(author1, author2)"


@pytest.mark.slow
def test_a_users_ces_gives_the_built_in_fit(articles, teams):
    res = OrthoNonlinear.from_formula(LOGS, articles, **CES).fit(n_splits=4, rng=0)
    assert_same(res, teams, 1e-6)
    output = res.average(
        lambda effects, params: np.exp(ces(params.to_numpy(), effects, None) + params["pair"] / 2)
    )
    assert_same(output, teams.average_output(), 1e-6)
    assert_same(res.bootstrap(3, rng=0), teams.bootstrap(3, rng=0), 1e-6)
    assert_allclose(res.predict(), teams.predict(which="linear"), atol=1e-6)
    assert res.model.loglike(res.params.to_numpy()) == pytest.approx(
        teams.model.loglike(teams.params)
    )


def test_blocks_of_your_own(articles):
    held = articles[articles.author2.isna()].reset_index().groupby("author1")["index"].first()
    blocks = [
        [row, held[pair.author1], held[pair.author2]] for row, pair in articles.dropna().iterrows()
    ]
    res = OrthoNonlinear.from_formula(LOGS, articles, blocks=blocks, **CES).fit()
    assert (np.abs(res.params - [1, 1, 0.3, 0.3]) < 3 * res.bse).all()
    copies = articles.loc[np.ravel(blocks)].assign(block=np.repeat(np.arange(900), 3))
    table = pd.concat([copies, articles.drop(np.unique(blocks))])
    assert_same(res, OrthoNonlinear.from_formula(LOGS, table, blocks="block", **CES).fit(), 1e-6)
    with pytest.raises(ValueError, match="n_splits would be ignored"):
        res.model.fit(n_splits=3)
    with pytest.raises(ValueError, match="cannot identify.*singular"):
        OrthoNonlinear.from_formula(
            LOGS, articles, blocks=[block[:1] for block in blocks], **CES
        ).fit()
