"""The summary in every format, the plots and the page."""

import csv
import html.parser
import io
import itertools
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import close, frame, problem
from matplotlib import pyplot
from scipy import stats

from glfit import GlfitError, GroupLasso, glfit

NASTY = ["<b>", "50%", "a_b", "$x$", "=1+1", "$\\bad{$", '[a], "b" & c', "größe 日本"]
PLOTS = ["plot_path", "plot_criteria", "plot_dof", "plot_terms", "plot_diagnostics"]


@pytest.fixture(scope="module")
def nasty():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((200, len(NASTY))), columns=NASTY)
    level = rng.integers(len(NASTY), size=200)
    data["y"] = data.sum(axis=1) + level + rng.standard_normal(200)
    return glfit("y ~ . + bs(a_b, df=3)", data.assign(g=np.array(NASTY)[level]))


def test_the_text_summary(d):
    d.loc[0, "x"] = np.nan
    res = glfit("y ~ C(g) * h + bs(x, df=5) + z + w", d)
    text = str(res.summary())
    for piece in [
        "y ~ C(g) * h",
        "119 used, 1 dropped",
        "chosen by SURE",
        "from least squares",
        f"DOF: {res.dof:.2f}",
        f"AIC: {res.aic:.1f}",
        f"R-squared: {res.rsquared:.3f}",
        "Cp:",
        "SURE:",
        "enters at",
        "BIC",
    ]:
        assert piece in text
    assert "P>" not in text and repr(res.summary()) == text
    _, terms, path = res.summary().tables
    close(terms[["dof", "effect"]], res.terms[["dof", "effect"]])
    changes = res.path.lam[res.path.active != res.path.active.shift()]
    assert set(path.index) == {
        *changes,
        *(res.select(name).lam for name in ("sure", "aic", "aicc", "bic", "gcv")),
    }
    full = res.summary(full_path=True, coefficients=True)
    assert len(full.tables[2]) == len(res.path) and "C(g)[T.b]" in str(full)


def test_long_tables_are_cut_and_lines_fit_80_columns():
    y, X, _ = problem(300, 40, active=15)
    names = [f"{'a very long name ' * (k % 9)}{k}" for k in range(120)]
    res = GroupLasso(1e9 * y, pd.DataFrame(X, columns=names)).fit()
    text = str(res.summary())
    assert "... and 90 more terms" in text and "more changes" in text
    assert (
        max(
            map(
                len,
                str(res.summary(full_path=True, coefficients=True, max_terms=None)).splitlines(),
            )
        )
        <= 80
    )


class Reader(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_html_keeps_text_as_text(nasty):
    page = Reader(nasty._repr_html_())
    assert set(NASTY) <= set(page.texts) and "b" not in page.tags


def test_csv_keeps_cells_whole_and_inert(nasty):
    cells = [
        cell
        for row in csv.reader(
            io.StringIO(nasty.summary(coefficients=True).as_csv()), quoting=csv.QUOTE_NONNUMERIC
        )
        for cell in row
    ]
    assert {"bs(a_b, df=3)", "'=1+1", '[a], "b" & c', nasty.lam} <= set(cells)
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells if isinstance(cell, str))


def test_latex_is_escaped(nasty):
    latex = nasty.summary().as_latex()
    assert all(
        piece in latex
        for piece in (r"50\%", r"a\_b", r"\$x\$", r"\textless{}b", r"\textbackslash{}bad\{")
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(nasty, tmp_path):
    body = nasty.summary(full_path=True, coefficients=True).as_latex()
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"],
        cwd=tmp_path,
        check=True,
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    assert (tmp_path / "a.pdf").stat().st_size > 0


def dated():
    d = frame(200)
    return d.assign(t=pd.to_datetime(19_000 + 9 * d.k, unit="D"), flag=d.z > 0)


MODELS = {
    "mixed": lambda: glfit(
        "y ~ g * h + s(x) + ns(x, df=3) * flag + z:w + bs(t) + group(x, z, w) + cut(k, c(0, 9, "
        "30))",
        dated(),
        lambdas=[0.3, 0.01, 0],
    ),
    "one lambda": lambda: glfit("y ~ g + x", frame(), lambdas=0),
    "empty": lambda: glfit("y ~ 1", frame()),
    "poisson": lambda: glfit("k ~ g + bs(y)", frame(), family="poisson", n_lambdas=20),
    "arrays": lambda: GroupLasso(*problem(40, 100)).fit(n_lambdas=20),
}


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*deprecated.* use ")
@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_every_plot_draws(make):
    res = make()
    figures = [getattr(res, name)() for name in PLOTS]
    for figure in [
        *figures,
        res.plot_path("coefficients"),
        res.plot_terms(residuals=True),
        res.plot_criteria("cv"),
    ]:
        figure.canvas.draw()
        assert figure.axes or not res.active


@pytest.mark.filterwarnings("ignore:Glyph")
def test_plot_labels_stay_text(nasty):
    for name in ("plot_path", "plot_terms"):
        figure = getattr(nasty, name)()
        figure.canvas.draw()  # $\bad{$ would fail as mathematics
        assert any(r"\$x\$" in text.get_text() for text in figure.findobj(pyplot.Text))


def test_path_plots_share_direction_marker_and_colours(d):
    res = glfit("y ~ g + x + z", d)
    for name in PLOTS[:3]:
        figure, ax = pyplot.subplots()
        assert getattr(res, name)(ax=ax) is figure and ax.xaxis_inverted()
        assert any(list(line.get_xdata()) == [res.lam] * 2 for line in ax.lines)
    colours = {text.get_text(): text.get_color() for text in res.plot_path().axes[0].texts}
    for ax in res.select("bic").plot_terms().axes:
        assert colours[ax.get_xlabel()] in [line.get_color() for line in ax.lines]


def test_labels_of_500_terms_do_not_collide():
    figure = (
        GroupLasso(*problem(100, 500, size=1, active=30)).fit(sigma=2, select="bic").plot_path()
    )
    figure.canvas.draw()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) > 10 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(box.x1, box.y1) for box in boxes)


def test_a_term_is_drawn_on_its_variables_own_scale(d):
    res = glfit("y ~ log(x) + z", d, lambdas=0)
    curve = max(res.plot_terms("log(x)").axes[0].lines, key=lambda line: line.get_linewidth())
    x, y = curve.get_data()
    close(x[[0, -1]], [d.x.min(), d.x.max()])
    close(y, res.params["log(x)"] * (np.log(x) - np.log(d.x).mean()))
    with pytest.raises(GlfitError, match="Did you mean"):
        res.plot_terms("log(xx)")


@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_report_is_one_self_contained_page(nasty, tmp_path):
    nasty.report(tmp_path / "report.html")
    page = Reader((tmp_path / "report.html").read_text("utf-8"))
    assert len(page.links) == 5 and all(link.startswith("data:image/png") for link in page.links)
    assert not {"b", "script", "link"} & page.tags and not pyplot.get_fignums()


def test_a_legend_keeps_levels_that_start_with_an_underscore(d):
    res = glfit("y ~ g * x", d.assign(g="_" + d.g), lambdas=0)
    legend = res.plot_terms("g:x").axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_a", "_b", "_c"]


def drawn(ax):
    """The y values of each line that has more than two points."""
    return [line.get_ydata() for line in ax.lines if len(line.get_ydata()) > 2]


def test_path_plots_draw_the_paths_numbers(d):
    res = glfit("y ~ g + z", d, lambdas=[0.5, 0.2, 0.05, 0.01])
    effects = [res.at(lam).predict(which="terms")[["g", "z"]].std(ddof=0) for lam in res.path.lam]
    close(drawn(res.plot_path().axes[0]), np.transpose(effects))
    close(drawn(res.plot_path("coefficients").axes[0]), res.params_path.iloc[:, 1:].T)
    close(drawn(res.plot_dof().axes[0]), [(res.params_path != 0).sum(axis=1), res.path.dof])
    close(drawn(res.plot_criteria("cv").axes[0]), [res.criterion("cv")])
    rises = [res.path[name] - res.path[name].min() for name in ("aic", "bic")]
    close(drawn(res.plot_criteria(["aic", "bic"]).axes[0]), rises)


def test_term_plots_draw_the_contributions(d):
    res = glfit("y ~ g * h + z", d, lambdas=0.01)
    parts = res.predict(which="terms")
    factor, cells = res.plot_terms(["g", "g:h"], residuals=True).axes
    close(drawn(factor), [parts.g.groupby(d.g).mean()])
    close(factor.collections[0].get_offsets()[:, 1], parts.g + res.resid)
    close(drawn(cells), parts["g:h"].groupby([d.h, d.g]).mean().unstack())


def test_diagnostics_draw_the_residuals_and_leverages(d):
    res = glfit("y ~ g + z", d)
    against_fit, normal, influence = (
        ax.collections[0].get_offsets().T for ax in res.plot_diagnostics().axes
    )
    resid = res.resid / np.sqrt(res.scale)
    close(against_fit, [res.fittedvalues, resid])
    close(normal, [stats.norm.ppf((np.arange(120) + 0.5) / 120), np.sort(resid)])
    close(influence, [res.leverage, resid])
