"""The plots."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import close, frame, problem
from matplotlib import pyplot
from overlaps import overlaps
from scipy import stats

from glfit import GlfitError, GroupLasso, glfit

PLOTS = ["plot_path", "plot_criteria", "plot_dof", "plot_terms", "plot_diagnostics"]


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
@pytest.mark.sweep(3)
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


def test_a_legend_keeps_levels_that_start_with_an_underscore(d):
    res = glfit("y ~ g * x", d.assign(g="_" + d.g), lambdas=0)
    legend = res.plot_terms("g:x").axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_a", "_b", "_c"]


def drawn(ax):
    """The y values of each line that has more than two points."""
    return [line.get_ydata() for line in ax.lines if len(line.get_ydata()) > 2]


@pytest.mark.parametrize(
    ("formula", "family", "unit"),
    [("y ~ g + x + z + w", "gaussian", "mean squared error"), ("k ~ y + g", "poisson", "deviance")],
)
def test_the_cv_plot_has_its_unit_and_the_one_standard_error_mark(formula, family, unit, d):
    res = glfit(formula, d, family=family, n_lambdas=15, cv=4)
    for criteria in (["aic", "cv"], "cv"):
        ax = res.plot_criteria(criteria).axes[0]
        (mark,) = [line for line in ax.lines if "1 standard error" in line.get_label()]
        close(mark.get_xdata(), [res.select("cv_1se").lam])
        assert not overlaps(ax.figure)
    assert unit in ax.get_ylabel()
    close(mark.get_ydata(), res.criterion("cv")[res.path.lam == res.select("cv_1se").lam])


def test_a_criterion_that_soars_does_not_hide_its_minimum():
    res = GroupLasso(*problem(40, 13)).fit(lambdas=np.geomspace(2, 1e-3, 20), sigma=1)
    values = res.criterion("aicc")
    low, high = res.plot_criteria("aicc").axes[0].get_ylim()
    assert low < values.min() < values[0] < high < values[np.isfinite(values)].max() / 2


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
    close(np.sort(factor.collections[0].get_offsets()[:, 1]), np.sort(parts.g + res.resid))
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
