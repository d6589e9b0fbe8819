"""How the response moves the coefficients and the fitted values."""

import numpy as np
import pandas as pd

from glfit._families import GlmFamily
from glfit._fitting.fit import Fit
from glfit._runtime import limits
from glfit._runtime.errors import InputError


def jacobian(fit: Fit) -> pd.DataFrame:
    """Coefficients x rows."""
    data, layout = fit.training("jacobian"), fit.path.layout
    if not isinstance(fit.path.family, GlmFamily):
        raise InputError(
            "jacobian is the derivative in one number for each row, which the "
            f"{fit.path.family.name} family does not have."
        )
    if data.rows.lazy:
        raise InputError(
            "jacobian has a column for every row, so it needs data in memory. See leverage."
        )
    table = data.conditioned_rows.local()
    limits.check_matrix(layout.width, table.n, "jacobian", "See leverage for its diagonal effect.")
    with data.computing():
        moves = np.hstack(list(table.each(data.sensitivity(fit.point).jacobian)))
    raw = data.problem.design.conditioning.to_raw(layout.width) @ moves
    return pd.DataFrame(raw[layout.shown], layout.names, table.index)


def leverage(fit: Fit) -> pd.Series:
    data = fit.training("leverage")
    if fit.path.family.survival:
        raise InputError(
            "A partial likelihood is not a sum over rows, so a row has no leverage. See resid."
        )
    with data.computing():
        return data.conditioned_rows.series(data.sensitivity(fit.point).leverage, "leverage")
