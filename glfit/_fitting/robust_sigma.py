"""The σ of a robust loss: the median absolute residual of Huber's fit, turn about with that fit.

It starts from the spread of the response, which is too large, so each fit is an easy step from
the last. The fit is `reference_fit`: that of all terms if there are rows enough.
"""

from dataclasses import replace

import numpy as np

from glfit._data.rows import Table
from glfit._data.types import Floats, Mask
from glfit._design.design import Design
from glfit._design.variants import with_family
from glfit._families import RobustFamily
from glfit._families.robust import NORMAL_MAD, weighted_quantile
from glfit._fitting.family_parameter import MOST_ROUNDS, PATH_ROUNDS, ROUGHLY, reference_fit
from glfit._fitting.problem import PenaltyOptions, fit_null_model
from glfit._runtime.errors import ConvergenceWarning, InputError, warn

SETTLED = 1e-4  # change in log σ
LUMP = 0.25  # a value of the response with this share of the weight takes no part in σ
EXACT = 1e-7  # of the response's spread: a σ this small says that most rows are fitted exactly
# Without noise, each smaller σ lets a penalised fit come closer, so σ would fall for ever.
# The rounds stop at this share of the response's spread.
CHASING = 1e-4


def with_robust_sigma(design: Design, options: PenaltyOptions, given: float | None) -> Design:
    """`options` are those of a plain group lasso, perhaps with weights from REML."""
    family, rows, n = design.family, design.rows.local(), design.moments.n
    assert isinstance(family, RobustFamily)
    pilot, fit, used = family.pilot, None, _outside_lumps(rows)
    residuals = rows.y - rows.offset - pilot.with_sigma(1, rows).centre
    sigma = first = _spread(residuals[used], rows.weights[used]) or _spread(residuals, rows.weights)
    if not (first or given):
        raise InputError("The response is constant, so it has no robust sigma. Check it.")
    sigma, pilot = max(sigma, given or 0), pilot.with_sigma(sigma, rows)
    for turn in range(1, MOST_ROUNDS + 1):
        problem = fit_null_model(with_family(design, replace(pilot, sigma=sigma)), options)
        coef = design.basis.matrix @ (fit := reference_fit(problem, fit)).theta
        residuals = np.concatenate(list(rows.each(lambda chunk: chunk.y - chunk.linear(coef))))  # noqa: B023
        residuals *= np.sqrt(n / max(n - fit.dof, 1))
        before, sigma = sigma, given or _spread(residuals[used], rows.weights[used])
        if sigma < EXACT * first and not given:
            raise InputError(
                "The terms fit over half of the rows exactly, so there is no robust sigma. Give "
                "sigma=, the size of residual that should count as small."
            )
        exact, change = fit.inflation == 1, abs(np.log(sigma / before))
        settled = change < (SETTLED if exact else ROUGHLY if turn < PATH_ROUNDS else 0.1)
        chases = not (exact or given) and sigma < CHASING * first
        if settled or chases:
            break
    if not settled:
        cause = " The terms all but determine the response: is it among them?" if chases else ""
        message = f"The robust sigma did not settle; the last was {sigma:.4g}.{cause} Give sigma=."
        warn(message, ConvergenceWarning)
    # On a Dask frame these rows are a sample, which stands for all.
    rows = replace(rows, weights=rows.weights * (design.moments.weight / rows.weights.sum()))
    family = family.with_sigma(sigma, rows).with_residuals(
        residuals, rows, n, fit.dof if fit else 0
    )
    return with_family(design, family)


def _spread(residuals: Floats, weights: Floats) -> float:
    return weighted_quantile(np.abs(residuals), weights, 0.5) / NORMAL_MAD


def _outside_lumps(rows: Table) -> Mask:
    """A mass of equal responses, as of zeros, can be fitted exactly, which would make σ 0."""
    back = np.unique(rows.y, return_inverse=True)[1]
    shares = np.bincount(back, rows.weights) / rows.weights.sum()
    return (back != shares.argmax()) | (not LUMP <= shares.max() < 1)
