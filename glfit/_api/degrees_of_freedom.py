"""The degrees of freedom of a solution found by another solver."""

import math
from typing import Any

import numpy as np

from glfit._api import options as check
from glfit._data.arrays import read_matrix
from glfit._data.conversion import to_column
from glfit._data.kinds import check_finite
from glfit._design.design import make_design
from glfit._families import as_family
from glfit._formula.encode.from_arrays import from_arrays
from glfit._formula.encode.roles import Roles
from glfit._linalg.groups import Groups
from glfit._losses import loss_data, make_loss
from glfit._penalties import NetWeights
from glfit._runtime import computing
from glfit._runtime.errors import InputError, number
from glfit._solvers.ties import untie
from glfit._solvers.working_set import WorkingSet
from glfit._terms import Metric

# Other solvers stop early, so their zeros and their ties are only approximate.
DUST = 1e-4  # a group that passes its threshold by less than this share is taken for zero
TIE = 1e-8  # the pivot below which contributions count as dependent


def degrees_of_freedom(
    X: Any, coef: Any, groups: Any, lam: float, *, group_weights: Any = None, intercept: bool = True
) -> float:
    """Compute the exact degrees of freedom of a Gaussian group lasso solution from any solver.

    The solution must minimise ``‖y - b - Xβ‖² / (2n) + λ Σ_b ω_b ‖β_b‖``, as those of
    scikit-learn's Lasso, skglm, celer and adelie do. It need not satisfy Assumption A.

    Parameters
    ----------
    X : array_like, data frame or scipy.sparse matrix
        Rows by columns, without a constant.
    coef : array_like
        β, without the intercept. If no group is exactly zero, as from an interior-point solver,
        those that are negligible beside λ count as zero.
    groups : sequence or None
        One label for each column; None for the lasso.
    lam : float
        λ.
    group_weights : float or dict, optional
        ω, for all groups or by label. By default the square root of the number of columns.
    intercept : bool
        Whether the fit had the intercept b, which then counts 1.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np
    >>> from glfit import degrees_of_freedom
    >>> X = np.random.default_rng(0).standard_normal((50, 4))
    >>> round(degrees_of_freedom(X, [0.5, 0, -1, 0], None, 0.1), 6)
    3.0
    """
    lam, X = number("lam", lam, 0, math.inf, "[)"), read_matrix(X)
    y, family = np.zeros(X.X.shape[0]), as_family("gaussian")
    encoder, table, *_ = from_arrays(
        y, X, groups, check.flag("intercept", intercept), Roles(), family, "raise"
    )
    layout, names = encoder.layout, encoder.names
    if np.size(coef) != len(names):
        raise InputError(
            f"coef has {np.size(coef):,} values, but X has {len(names):,} columns. Leave the "
            "intercept out."
        )
    coef = np.ravel(
        coef[names] if hasattr(coef, "keys") and set(coef.keys()) == set(names) else coef
    )
    beta = check_finite(to_column(coef, "coef").numbers("coef"), "coef", names)
    given = check.term_weights(group_weights, layout)
    with computing(layout.width, False):
        design = make_design(layout, table, family, Metric.RAW, given == 0)
        basis, loss = design.basis, make_loss(family, loss_data(design))
        blocks, weights = Groups(basis.sizes), basis.weights_with(given)
        hessian, free = loss.at(np.zeros(len(blocks.of))).hessian, weights == 0
        unpenalised = np.isfinite(weights) if lam == 0 else free
        spanned = hessian.spanning(np.flatnonzero(unpenalised[blocks.of]), basis.column_sizes)
        if lam == 0:
            return float(len(spanned))
        # Without standardising, each penalised coordinate is one coefficient.
        theta = (basis.matrix.T @ np.append(0, beta)) * ~free[blocks.of]
        pull = blocks.norms(theta * basis.gram_blocks.diagonal())
        active = pull > 0
        if active[~free].all():
            active &= pull > DUST * lam * np.where(np.isfinite(weights), weights, 1)
        if np.isinf(weights[active]).any():
            raise InputError(
                "coef is not zero in a group of infinite weight, so it is not a solution."
            )
        members = np.union1d(np.flatnonzero(active), blocks.of[spanned])
        if not len(members):
            return 0.0
        work, tau = WorkingSet(hessian, blocks, members), lam * weights[members]
        fewer = untie(work, theta[work.index], free[members], TIE)
        curvature = work.curvature(
            theta[work.index] if fewer is None else fewer, NetWeights(tau, 0 * tau)
        )
    return 0.0 if curvature is None else float(curvature.dof.sum())
