"""Spline bases and contrasts from formulaic. The only user of it, and only of its public calls."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from formulaic import transforms
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from scipy import sparse

from glfit._data.kinds import Level
from glfit._data.types import Floats, Sparse
from glfit._runtime import limits

PATSY_CONTRASTS = {
    name: transforms.TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")
}
R_CONTRASTS = {
    f"contr.{name}": getattr(transforms.TRANSFORMS["contr"], name)
    for name in ("treatment", "sum", "helmert", "poly", "SAS", "diff", "custom")
}


def b_splines(x: Floats, knots: Sequence[float], degree: int, intercept: bool) -> list[Floats]:
    """The columns of the basis, extended beyond the first and last knots."""
    columns = transforms.basis_spline(
        x,
        knots=list(knots[1:-1]),
        lower_bound=knots[0],
        upper_bound=knots[-1],
        degree=degree,
        include_intercept=intercept,
        extrapolation="extend",
    )
    return list(columns.values())


def cubic_splines(
    x: Floats, knots: Sequence[float], cyclic: bool = False, constraints: Floats | None = None
) -> list[Floats]:
    """mgcv's basis: a column for each knot, less one if cyclic, and one for each constraint."""
    basis = transforms.cyclic_cubic_spline if cyclic else transforms.natural_cubic_spline
    columns = basis(
        x,
        knots=list(knots[1:-1]),
        lower_bound=knots[0],
        upper_bound=knots[-1],
        constraints=constraints,
    )
    return list(columns.values())


class Coding(NamedTuple):
    """Contrasts for some levels."""

    matrix: Sparse  # levels x contrasts
    suffixes: list[str]  # of the contrasts' names


def coding(contrasts: object, levels: list[Level]) -> Coding:
    """`contrasts` is None for treatment contrasts, formulaic's class or object, or a matrix."""
    if len(levels) == 1:
        return Coding(sparse.csr_array((1, 0)), [])
    given = contrasts() if isinstance(contrasts, type | partial) else contrasts
    if given is None:
        given = TreatmentContrasts()
    elif not isinstance(given, Contrasts):
        given = CustomContrasts(np.asarray(given, float) if isinstance(given, list) else given)
    if not isinstance(given, TreatmentContrasts) and len(levels) > limits.GROUP:
        raise ValueError(f"beyond {limits.GROUP:,} levels only treatment contrasts are offered")
    matrix = sparse.csr_array(given.get_coding_matrix(levels, True, sparse=True), dtype=float)
    if matrix.shape[0] != len(levels) or not np.isfinite(matrix.data).all():
        raise ValueError("they need one row of finite numbers for each level")
    form = given.get_factor_format(levels, True)
    fields = given.get_coding_column_names(levels, True)
    return Coding(matrix, [form.format(name="", field=field) for field in fields])
