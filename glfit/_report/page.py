"""One self-contained HTML page."""

import base64
import html
import io
from typing import NamedTuple

from matplotlib.figure import Figure

from glfit._fitting.fit import Fit
from glfit._inference.findings import Findings
from glfit._inference.full_model import Estimates
from glfit._report import diagnostics, markup, path_plots, style, survival_plots, term_plots
from glfit._report.evaluation import Evaluation
from glfit._report.ratios import ratio_if
from glfit._report.summary import Summary
from glfit._report.text import visible

_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{style}</style></head>
<body>
{body}
</body></html>
"""
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; }
h2 { font-size: 1.25rem; margin: 2rem 0 0.4rem; }
caption { margin: 0.6rem 0 0.2rem; }
h2 + p, ol { color: #555; font-size: 0.9rem; }
h2 + p { margin-top: 0; }
ol { padding-left: 1.6rem; }
table { display: block; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #e3e3e3; vertical-align: top; }
th:first-child, td:first-child { padding-left: 0; }
figure { margin: 0.8rem 0 0; }
img { max-width: 100%; height: auto; mix-blend-mode: multiply; }

/* What is too wide scrolls by itself. A shadow marks each edge that has more beyond it. */
table, figure { overflow-x: auto; background:
    linear-gradient(90deg, #fff 50%, #fff0) left / 2rem 100% no-repeat local,
    linear-gradient(270deg, #fff 50%, #fff0) right / 2rem 100% no-repeat local,
    linear-gradient(90deg, #0003, #0000) left / 0.7rem 100% no-repeat,
    linear-gradient(270deg, #0003, #0000) right / 0.7rem 100% no-repeat; }
@media (max-width: 40rem) {
  body { margin-top: 1rem; padding: 0 0.6rem; }
  table { font-size: 0.78rem; }
  th, td { padding: 0.2rem 0.25rem; }
  th, td:first-child { white-space: normal !important; }
}
@media print {
  table { display: table; font-size: 9pt; }
  th, td { white-space: normal !important; min-width: 0 !important; }
  table, figure { overflow: visible; background: none; }
  section, tr { break-inside: avoid; }
  img { min-width: 0 !important; max-height: 22cm; object-fit: contain; }
}
"""
_LEGENDS = {
    "Contributions": "What each term adds to the linear predictor, compared with its average.",
    "Ratios": "What each term multiplies by, compared with its average.",
    "Survival": "The predicted chance of having had no event, over time.",
    "Diagnostics": "Checks of the chosen fit against the rows that it was fitted to.",
    "Terms along the path": (
        "The size of each term as the penalty λ falls, from left to right. The dashed line marks "
        "the chosen fit."
    ),
    "Criteria": "The scores by which λ can be chosen. Each prefers the λ at which it is lowest.",
    "Degrees of freedom": (
        "The effective number of parameters at each λ, beside the number of non-zero coefficients."
    ),
}
PIXELS_PER_INCH = 96  # as CSS defines them
LEAST_SCALE = 0.48  # a plot that would have to shrink further scrolls, so that it stays legible


class Parts(NamedTuple):
    scores: Evaluation | None
    table: Summary
    summary: Summary
    bands: Estimates | None


def render(fit: Fit, findings: Findings, parts: Parts) -> str:
    """Whatever a loaded model lacks the data for is left out."""
    title = "Model of " + html.escape(visible(fit.path.encoder.response))
    body = [f"<h1>{title}</h1>", markup.as_html(parts.table.tables[:1], [], [])]
    token = style.detached.set(True)
    try:
        if parts.scores is not None:
            body += [
                "<h2>How well it predicts</h2>",
                _scores(parts.scores),
                _figure("Predictions beside outcomes", parts.scores.plot()),
            ]
        body += [
            "<h2>What matters</h2>",
            markup.as_html(parts.table.tables[1:], parts.table.notes, []),
        ]
        if fit.data is not None or len(findings.grids) == len(fit.path.names):
            ratio = ratio_if(fit.path, None)
            figure = term_plots.plot_terms(fit, findings, parts.bands, None, False, None, ratio)
            body.append(_section("Ratios" if ratio else "Contributions", figure))
        if fit.data is not None and fit.path.family.survival:
            figure = survival_plots.plot_survival(
                fit, findings, None, findings.has_curve_errors(fit), None
            )
            body.append(_section("Survival", figure))
        if fit.data is not None:
            body.append(_section("Diagnostics", diagnostics.plot_diagnostics(fit)))
        body += [
            "<h2>How the model was chosen</h2>",
            parts.summary.as_html(),
            _section("Terms along the path", path_plots.plot_path(fit, "effect", None)),
            _section("Criteria", path_plots.plot_criteria(fit, None, None)),
            _section("Degrees of freedom", path_plots.plot_dof(fit, None)),
        ]
    finally:
        style.detached.reset(token)
    if fit.data is None:
        body.append("<p>Some plots need the training data, which a loaded model does not hold.</p>")
    return _PAGE.format(title=title, style=_STYLE, body="\n".join(body))


def _scores(scores: Evaluation) -> str:
    found = scores.summary()
    count, which = found.tables[0].loc["Rows"]
    lead = f"<p>{count:,} rows {html.escape(which)}.</p>"
    return lead + markup.as_html(found.tables[1:], found.notes, [])


def _section(heading: str, figure: Figure) -> str:
    return (
        f"<section><h2>{heading}</h2><p>{_LEGENDS[heading]}</p>{_figure(heading, figure)}</section>"
    )


def _figure(name: str, figure: Figure) -> str:
    figure.savefig(image := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    width = figure.get_figwidth() * PIXELS_PER_INCH
    size = f'width="{width:.0f}" style="min-width:{LEAST_SCALE * width:.0f}px"'
    return f'<figure><img alt="{name}" {size} src="{source}"></figure>'
