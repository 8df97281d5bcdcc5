import csv
import html.parser
import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import panel, typeset
from statsmodels.iolib.summary2 import summary_col

from statsmodels_ortho import OrthoFE

NAMES = ["log_wage", "R&D", "<b>", "=SUM(A1)", "50%, {$#}", "[a^b~\\c]"]


@pytest.fixture(scope="module", params=["fit", "margeff", "path"])
def summary(request):
    data = panel("gaussian")
    exog = data[[]].assign(**dict(zip(NAMES, np.random.default_rng(0).normal(size=(6, len(data))))))
    model = OrthoFE(data.y.rename("y_<i>"), exog, data.id.rename("firm_id"))
    made = {
        "fit": model.fit,
        "margeff": lambda: model.fit().get_margeff(),
        "path": lambda: model.fit_orders([1, 2]),
    }
    return made[request.param]().summary()


def test_text_and_html_keep_names_as_text(summary):
    class Reader(html.parser.HTMLParser):
        tags, texts = set(), []

        def handle_starttag(self, tag, attributes):
            self.tags.add(tag)

        def handle_data(self, text):
            self.texts.append(text)

    Reader().feed(summary._repr_html_())
    assert set(NAMES) <= set(Reader.texts) and not Reader.tags & {"b", "i"}
    assert all(name in str(summary) for name in NAMES)


def test_csv_cells_are_never_formulas(summary):
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert {"'=SUM(A1)", "50%, {$#}", "R&D"} <= set(cells)
    assert not any(cell.startswith("=") for cell in cells)
    assert all(np.isfinite(float(cell)) for cell in cells if cell.startswith("-"))


def test_latex_is_escaped(summary):
    assert all(
        text in summary.as_latex() for text in (r"log\_wage", r"R\&D", r"\textless{}b", r"50\%")
    )


def test_latex_compiles(summary, tmp_path):
    assert "=SUM(A1)" in typeset(summary.as_latex(), tmp_path)


def test_summary_col_shows_rows_units_and_order(probit, data, teams):
    others = [smf.ols("y ~ x + d", data).fit(), smf.logit("y ~ x + d", data).fit(disp=0)]
    table = summary_col([*others, probit, probit.get_margeff(), teams]).tables[0]
    assert list(table.loc[["N", "Units", "q"]].iloc[:, 2]) == ["1000", "200", "3"]
    assert table.loc["x"].iloc[2] == f"{probit.params['x']:.4f}"


def test_plots_draw_the_numbers_and_return_the_figure(probit, teams):
    figure, ax = plt.subplots()
    path = probit.model.fit_orders(range(3), mle=True)
    assert path.plot("x", ax=ax) is figure
    assert list(ax.lines[0].get_ydata()) == list(path.params["x"])
    assert sum(bar.get_height() for bar in probit.plot_effects().axes[0].patches) == 200
    assert (
        sum(bar.get_height() for bar in probit.bootstrap(9, rng=0).plot_bootstrap().axes[1].patches)
        == 9
    )
    curves = teams.plot_production().axes[0].lines
    assert len(curves) == 5 and all((np.diff(curve.get_ydata()) > 0).all() for curve in curves)
    with pytest.raises(ValueError, match="2 panel"):
        path.plot(ax=ax)
    plt.close("all")
