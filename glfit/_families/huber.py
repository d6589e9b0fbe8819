"""Huber's loss: squares up to a threshold, and straight beyond it."""

from dataclasses import replace
from typing import Self

import numpy as np

from glfit._data.rows import Table
from glfit._data.types import Floats
from glfit._families.glm import Slopes
from glfit._families.robust import LEAST_CURVATURE, RobustFamily

THRESHOLD = 1.345  # in σ; it keeps 95% of the efficiency of least squares under normal noise


class Huber(RobustFamily):
    name = "huber"

    def terms(self, residuals: Floats) -> tuple[Floats, Floats]:
        score = residuals.clip(-THRESHOLD * self.sigma, THRESHOLD * self.sigma)
        return score * (2 * residuals - score), score

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        score = self.terms(residuals := y - eta)[1]
        return Slopes(score, np.where(score == residuals, 1.0, LEAST_CURVATURE))

    def with_residuals(self, residuals: Floats, rows: Table, nobs: int, dof: float) -> Self:
        weights = rows.weights
        score, curvature = self.slopes(residuals, 0 * residuals)
        slope = max(float(np.average(curvature, weights=weights)), 1 / nobs)
        return replace(self, slope=slope, noise=float(weights @ score**2 / nobs / slope))

    def describe(self, response: str, classes: object) -> str:
        return f"squares up to a residual of {THRESHOLD * self.sigma:.4g}"
