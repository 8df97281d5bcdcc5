"""Results in other packages' tables, and summaries that are edited or must fit a page."""

import pickle

import pytest
import release_0_1 as release
import statsmodels.formula.api as smf
from helpers import fit, panel
from statsmodels.iolib.summary2 import summary_col

from statsmodels_ortho import OrthoFE


def rows_of(models, **options):
    table = pytest.importorskip("maketables").ETable(models, **options).df
    return {label: line.tolist() for (_, label), line in table.iterrows()}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_maketables_shows_terms_units_estimators_and_clusters(data):
    model = OrthoFE.from_formula("y ~ x + i(g) | id + d^time", data, family="probit")
    mle = model.fit(q=0, prelim="mle", correct="first")
    res = model.fit(correct="first", cov_kwds={"groups": "region"})
    margins = pickle.loads(pickle.dumps(res.get_margeff()._without_data()))
    rows = rows_of([smf.ols("y ~ x", data).fit(), mle, res, margins])
    assert rows["id"] == rows["d × time"] == ["-", "x", "x", "x"]
    assert rows["Units"] == ["-", "200", "200", "200"]
    assert rows["Estimator"] == ["-", "MLE", "Orthogonal, q=3", "Orthogonal, q=3"]
    assert rows["Reports"] == ["-", "coef", "coef", "dy/dx"]
    assert rows["S.E. type"] == ["nonrobust", "by: id", "by: region", "by: region"]
    assert rows["Clusters"] == ["-", "200", "50", "50"]
    assert rows["x"][2] == f"{res.params['x']:.3f}*** \n ({res.bse['x']:.3f})"
    assert rows["g=b"][3].startswith(f"{margins.params['g::b']:.3f}")


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_maketables_takes_paths_teams_and_old_files(teams):
    path, old = (
        pickle.loads((release.FOLDER / f"{name}.pickle").read_bytes())
        for name in ("path", "bootstrap")
    )
    rows = rows_of([path, old, teams])
    assert rows["Estimator"][:3] == ["MLE", "Plug-in", "Orthogonal, q=2"]
    assert rows["S.E. type"][3:] == ["by: id", "bootstrap by: id", "by: shared members"]
    assert rows["time"][:4] == ["x"] * 4
    linear = fit(panel("gaussian"), family="gaussian")
    within = rows_of([linear, old], model_stats=["r2_within"])["Within R²"]
    assert float(within[0]) == round(linear.rsquared_within, 3) and within[1] == "-"


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_names_do_not_break_the_latex_of_maketables(data):
    data = data.add_suffix("_1")
    res = fit(data, "y_1 ~ x_1 + i(d_1, w_1) + g_1 + C(time_1) + np.log(w_1) | id_1")
    tex = pytest.importorskip("maketables").ETable([res]).make("tex")
    assert "_" not in tex.replace(r"\_", "") and r"by: id\_1" in tex and r"d\_1=0" in tex


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_tables_tell_weighted_fits_and_the_long_run_from_the_others():
    data = panel("gaussian").assign(pop_1=lambda d: 1 + d.id % 3)
    plain, weighted = (
        OrthoFE.from_formula("y ~ lag(y) + x | id", data, time="time", weights=weights).fit()
        for weights in (None, "pop_1")
    )
    columns = [plain, weighted, pickle.loads(pickle.dumps(weighted.long_run_effects()))]
    assert summary_col(columns).tables[0].loc["Weighted"].tolist() == ["", "Yes", "Yes"]
    rows = rows_of(columns)
    assert rows["Weighted"] == ["-", "by: pop_1", "by: pop_1"]
    assert rows["Reports"] == ["coef", "coef", "long run"]
    assert r"by: pop\_1" in pytest.importorskip("maketables").ETable(columns).make("tex")


def test_summary_col_tells_the_mle_from_the_plug_in(probit):
    fits = [probit.model.fit(q=0, prelim="mle"), probit.model.fit(q=0), probit]
    table = summary_col(fits).tables[0]
    assert table.loc["q"].tolist() == ["MLE", "Plug-in", "3"]
    assert table.loc["Effects"].tolist() == ["id"] * 3
    sloped = OrthoFE.from_formula("y ~ x | id[I(w + d)] + g^time", panel("gaussian"))
    assert sloped.fit(correct="first")._group_terms == ["id", "id[I(w + d)]", "g^time"]


def test_a_path_with_many_estimates_fits_a_page():
    data = panel("gaussian", 60).assign(a_long_name_for_a_factor=lambda d: (d.index * 7) % 23)
    model = OrthoFE.from_formula("y ~ x + i(a_long_name_for_a_factor) | id", data)
    path = model.fit_orders(range(5), mle=True, targets=["effect_moments"])
    lines = path.summary().as_text().splitlines()
    assert max(map(len, lines)) == 78
    cells = [cell for line in lines if line.startswith("x ") for cell in line.split()[1:]]
    assert cells == [f"{value:.4f}" for value in path.params["x"]]
    assert max(part.count("\n") for part in path.summary().as_latex().split("tabular")) < 48
    short = path.summary(keep=["x", "variance"])
    assert "factor" not in short.as_text() + short.as_csv() and "variance" in short.as_text()
    assert "factor" not in path.summary(drop="a_long_name_for_a_factor").as_text()


def test_edits_to_a_summarys_tables_show(probit):
    summary = probit.summary()
    summary.tables.pop(0)
    assert (
        "No. Units" not in summary.as_text() and repr(probit.params["x"].item()) in summary.as_csv()
    )
    summary.tables[0][1][0].data = "x & more"
    assert r"x \& more" in summary.as_latex()


def test_summary2_has_frames_and_keeps_names_as_text(probit):
    summary = probit.summary2(xname=["<b>_", "d"], float_format="%.2f")
    assert summary.tables[1]["Std.Err."].tolist() == probit.bse.tolist()
    assert f" {probit.params['x']:.2f} " in str(summary)
    assert "&lt;b&gt;_" in summary._repr_html_()
    assert r"\textless{}b\textgreater{}\_" in summary.as_latex()
    summary.tables[1] = summary.tables[1].drop(columns="z")
    assert "  z  " not in summary.as_text()


def test_the_settings_of_a_fit(data):
    res = OrthoFE.from_formula("y ~ x | id", data).fit(2, maxiter=7, cov_kwds={"groups": "region"})
    assert [res.mle_settings[name] for name in ("q", "prelim", "maxiter")] == [2, "shrink", 7]
    assert (res.cov_kwds["groups"], res.cov_kwds["n_groups"]) == (["region"], [50])
