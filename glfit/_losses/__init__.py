"""A family on a design: the value, the scores and the Hessian of the loss at any θ.

`make_loss` chooses how they are computed: from a Gram matrix (`least_squares`), by passes over the
rows (`passes`), from rows that are held (`held`), or from risk sets (`partial`). `blended` takes
many θ in one pass.
"""

from glfit._design.design import Design
from glfit._families import Family, RowFamily, SurvivalFamily
from glfit._losses.base import Loss, LossData
from glfit._losses.held import HeldLoss
from glfit._losses.least_squares import GramLoss
from glfit._losses.partial import PartialLoss
from glfit._losses.passes import PassLoss
from glfit._runtime import limits

WHOLE_UP_TO = 1500  # coordinates; the Hessian of more is formed on the active ones, from held rows
ROWS_EACH, ALWAYS_WHOLE = 5, 100  # the same with fewer rows for each, unless they are so few


def loss_data(design: Design) -> LossData:
    held, basis = design.held if design.wide else None, design.column_basis.matrix
    return LossData(design.sample, basis, design.layout.intercept, held, design.elimination)


def make_loss(family: Family, data: LossData) -> Loss:
    if isinstance(family, SurvivalFamily):
        return PartialLoss(family, data)
    assert isinstance(family, RowFamily)
    if data.held is None and _is_better_held(family, data):
        chunk = data.sample.rows.local().chunk(slice(None))
        data = data._replace(held=(chunk, chunk.X.joined()))
    if data.held is not None:
        return HeldLoss(family, data)
    return (GramLoss if family.constant_hessian else PassLoss)(family, data)


def _is_better_held(family: Family, data: LossData) -> bool:
    """The whole Hessian of several predictors is large even where the columns are few."""
    rows = data.sample.rows
    if rows.lazy or family.constant_hessian or family.predictors == 1 or data.elimination:
        return False
    most = min(WHOLE_UP_TO, max(rows.n / ROWS_EACH, ALWAYS_WHOLE))
    fits = rows.n * rows.local().n_dense <= limits.HELD
    return fits and data.basis.shape[1] * family.dimension > most
