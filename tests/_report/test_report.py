"""The summary in every format, and the page."""

import csv
import html.parser
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import NASTY, close, problem
from matplotlib import pyplot

from glfit import GroupLasso, glfit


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


@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_report_is_one_self_contained_page(nasty, tmp_path):
    nasty.report(tmp_path / "report.html")
    page = Reader((tmp_path / "report.html").read_text("utf-8"))
    assert len(page.links) == 6 and all(link.startswith("data:image/png") for link in page.links)
    assert not {"b", "script", "link"} & page.tags and not pyplot.get_fignums()
