"""The scores of predictions. All are weighted, and NaN where the rows cannot give one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from glfit._data.types import Floats
from glfit._evaluation.scored import Scored
from glfit._families import Family, GlmFamily, RobustFamily, RowFamily, SurvivalFamily
from glfit._families.risk_sets import EVENT, STOP, RiskSets
from glfit._inference.survival import concordance

MAX_STEPS, SETTLED = 50, 1e-7  # of Newton's method, and its last gain as a share of the deviance
TIED = 1e-13  # scores that differ by less than this share of their size
STEP = 1e-3  # the largest last step; on separated rows the gain vanishes, but the step does not

# From coefficients to the deviance, and to the scores and the curvature of half of it.
Derivatives = Callable[[Floats], tuple[Any, Floats, Floats]]


def metrics(family: Family, rows: Scored) -> dict[str, float]:
    with np.errstate(all="ignore"):
        if isinstance(family, SurvivalFamily):
            found = _of_survival(family, rows)
        else:
            assert isinstance(family, RowFamily)
            found = _of_rows(family, rows)
    return {"nobs": float(rows.frequencies.sum())} | {k: float(v) for k, v in found.items()}


def deviances(family: Family, rows: Scored) -> Floats:
    """By row. Those of a Cox model are for differences between two models only."""
    if isinstance(family, SurvivalFamily):
        return -2 * _risk_sets(family, rows).at(rows.eta).influences
    assert isinstance(family, RowFamily)
    with np.errstate(all="ignore"):
        return family.deviance(rows.y, rows.eta)


def exposures(family: Family, rows: Scored) -> Floats:
    """What each mean is proportional to: under a log link exp(offset), and otherwise 1."""
    return np.exp(rows.offset) if family.has_rates else np.ones(len(rows.offset))


def _of_rows(family: RowFamily, rows: Scored) -> dict[str, Any]:
    seen, mean, w = family.observed(rows.y), rows.expected, rows.weights / rows.weights.sum()
    deviance, null = w @ deviances(family, rows), _null_deviance(family, rows)
    found: dict[str, Any] = {
        "deviance": deviance,
        "explained": 1 - deviance / null if null > 0 else np.nan,
    }
    if family.categorical:
        present = np.flatnonzero(w @ seen)
        areas = [area(mean[:, k], w * seen[:, k], w * (1 - seen[:, k])) for k in present]
        squares = ((seen - mean) ** 2).sum(axis=1) / (2 if mean.shape[1] == 2 else 1)
        right = mean.argmax(axis=1) == rows.y
        return found | {"auc": np.mean(areas), "brier": w @ squares, "accuracy": w @ right}
    if family.takes_classes:  # a proportion stands for its trials
        found["auc"] = area(rows.eta, w * seen, w * (1 - seen))
        found["brier"] = w @ (seen * (1 - 2 * mean) + mean**2)
        found["accuracy"] = w @ np.where(mean > 0.5, seen, 1 - seen)
        found["gini"] = 2 * found["auc"] - 1
    else:
        errors = (seen - mean).reshape(len(w), -1)
        ends = [f"[{label}]" for label in family.mean_labels or ()] or [""]
        for name, values in {"rmse": np.sqrt(w @ errors**2), "mae": w @ np.abs(errors)}.items():
            found |= {name + end: value for end, value in zip(ends, values, strict=True)}
    found |= {name: w @ each for name, each in family.own_scores(rows.y, mean).items()}
    if not isinstance(family, GlmFamily):
        return found
    if family.bounds[0] == 0:
        if "gini" not in found:
            size = exposures(family, rows)
            by_model, best = (area(key / size, w * seen, w * size) for key in (mean, seen))
            found["gini"] = (by_model - 0.5) / (best - 0.5)
        found["observed_over_expected"] = (w @ seen) / (w @ mean)
    return found | {"calibration_slope": _calibration_slope(family, rows)}


def area(score: Floats, cases: Floats, others: Floats) -> float:
    """The chance that a case has a higher score than another row. Ties count half."""
    order = np.argsort(score)
    score = score[order]
    starts = np.flatnonzero(np.append(True, np.diff(score) > TIED * np.abs(score[1:])))
    cases, others = (np.add.reduceat(weights[order], starts) for weights in (cases, others))
    return cases @ (others.cumsum() - others / 2) / (cases.sum() * others.sum())


def _null_deviance(family: RowFamily, rows: Scored) -> float:
    """The mean deviance of the offset and the best constant for these rows."""
    w, loadings = rows.weights / rows.weights.sum(), family.loadings.intercept
    constant = family.linear_of((w @ family.observed(rows.y))[None])
    eta = family.with_offset(constant.repeat(len(w), axis=0), rows.offset - w @ rows.offset)
    if isinstance(family, RobustFamily):
        eta = family.constant(rows.y - rows.offset, w) + rows.offset
    elif not rows.offset.any():
        return w @ family.deviance(rows.y, eta)

    def derivatives(moves: Floats) -> tuple[Any, Floats, Floats]:
        at = eta + (loadings @ moves).reshape(family.shape)
        scores = w @ family.scores(rows.y, at).reshape(len(w), -1)
        curvature = np.tensordot(w, family.curvatures(rows.y, at), 1)
        return w @ family.deviance(rows.y, at), scores @ loadings, loadings.T @ curvature @ loadings

    return _minimum(derivatives, np.zeros(loadings.shape[1]))[1]


def _spread(rows: Scored) -> Floats | None:
    """The predictor without its offset and its mean, unless that is only rounding."""
    x = rows.eta - rows.offset
    x = x - np.average(x, weights=rows.weights)
    return x if np.ptp(x) > 1e-12 * np.abs(rows.eta).max() else None


def _calibration_slope(family: GlmFamily, rows: Scored) -> float:
    """The coefficient of the predictor in a fit to these rows, which has a constant."""
    if (x := _spread(rows)) is None:
        return np.nan
    w, unit = rows.weights, np.abs(x).max() * (family.bounds[0] == -np.inf) or 1
    Z = np.array([np.full(len(x), unit), x])

    def derivatives(moves: Floats) -> tuple[Any, Floats, Floats]:
        score, curvature = family.slopes(rows.y, eta := rows.eta + moves @ Z)
        return w @ family.deviance(rows.y, eta), Z @ (w * score), Z * (w * curvature) @ Z.T

    return 1 + _minimum(derivatives, np.zeros(2))[0][1]


def _risk_sets(family: SurvivalFamily, rows: Scored) -> RiskSets:
    return family.risk_sets_of(rows.y, rows.weights, rows.frequencies)


def _of_survival(family: SurvivalFamily, rows: Scored) -> dict[str, Any]:
    rows = rows.take(np.argsort(rows.y[:, STOP]))  # which makes the searches among times fast
    w, events = rows.weights, rows.y[:, EVENT]
    names = "deviance", "explained", "concordance", "observed_over_expected", "calibration_slope"
    found = dict.fromkeys(names, np.nan) | {names[3]: (w @ events) / (w @ rows.expected)}
    if not events.any():
        return found
    sets, x = _risk_sets(family, rows), _spread(rows)
    deviance, null = sets.at(rows.eta).deviance, sets.at(rows.offset).deviance
    found["deviance"], found["explained"] = deviance / w.sum(), 1 - np.divide(deviance, null)
    found["concordance"] = concordance(sets, rows.eta)
    if x is not None:
        Z = x[:, None]

        def derivatives(move: Floats) -> tuple[float, Floats, Floats]:
            risks = sets.at(rows.eta + Z @ move)
            return risks.deviance, risks.scores @ Z, Z.T @ risks.times(Z)

        found["calibration_slope"] = 1 + _minimum(derivatives, np.zeros(1))[0][0]
    return found


def _minimum(derivatives: Derivatives, at: Floats) -> tuple[Floats, Any]:
    """The coefficients and the deviance, by Newton's method; NaN if there are no finite ones."""
    least, step, trial = np.inf, 0 * at, at
    for _ in range(MAX_STEPS):
        deviance, scores, curvature = derivatives(trial)
        if deviance <= least and np.isfinite(curvature).all():
            at, least, step = trial, deviance, np.linalg.lstsq(curvature, scores, rcond=None)[0]
            if (gain := step @ scores) <= SETTLED * deviance and np.abs(step).max() < STEP:
                return at + step, deviance - gain
            if not gain > 0 or not curvature.diagonal().all():
                break
        elif not step.any():
            break
        else:
            step = step / 2
        trial = at + step
    return np.nan * at, np.nan
