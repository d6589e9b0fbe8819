"""Every loss against numerical derivatives, and every form of its Hessian against the dense one."""

import numpy as np
import pytest
from helpers import close, numerical_jacobian, r_responses

from glfit import glfit
from glfit._linalg.groups import Groups
from glfit._solvers.ridge_fit import Ridge

RESPONSES = {
    "gaussian": "y1",
    "poisson": "count",
    "multinomial": "pmin(grade, 2)",
    "ordinal": "pmin(grade, 2)",
    "several": "cbind(y1, y2)",
    "cox": "Surv(stop, event)",
}
# The terms and the number of rows, which decide how the loss is computed.
SHAPES = {
    "passes": ("x + g", 200),
    "held": ("x + g + bs(z, df=12)", 14),
    "factor": ("x + C(site)", 200),
    "random": ("x + re(site)", 200),
}


@pytest.mark.filterwarnings("ignore::glfit.GlfitWarning")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("family", RESPONSES)
def test_scores_and_hessians_are_the_derivatives(family, shape, monkeypatch):
    monkeypatch.setattr("glfit._design.large_terms.FEWEST_LEVELS", 5)
    monkeypatch.setattr("glfit._formula.encode.columns.MOST_DENSE_CELLS", 3)
    (terms, rows), name = SHAPES[shape], family.replace("several", "gaussian")
    d = r_responses()[0][:rows].assign(site=np.arange(rows) % 9)
    problem = glfit(f"{RESPONSES[family]} ~ {terms}", d, family=name, lambdas=9)._fit.data.problem
    loss, rng = problem.loss, np.random.default_rng(0)
    theta = problem.start.theta + 0.1 * rng.standard_normal(len(problem.start.theta))
    point, every = loss.at(theta), np.arange(len(theta))
    close(point.scores, -numerical_jacobian(lambda at: [loss.at(at).loss], theta)[0], 1e-6)
    G = -numerical_jacobian(lambda at: loss.at(at).scores, theta)
    close(point.hessian.block(every[:2], every[1:3]), G[:2, 1:3], 1e-6)
    close(point.hessian.block(every, every), G, 1e-6)
    close(point.hessian.times(theta), G @ theta, 1e-6)

    ridge = Ridge(every, Groups(np.ones(len(every), int)), np.full(len(every), 0.3))
    inverse, H = ridge.invert(point.hessian), G + 0.3 * np.eye(len(G))
    close(inverse.solve(theta), np.linalg.solve(H, theta), 1e-6)
    close(inverse.factored().whole(), np.linalg.inv(H), 1e-6)
    close(point.hessian.traces(inverse, every).sum(), np.trace(np.linalg.solve(H, G)), 1e-6)
    close(inverse.log_determinant, np.linalg.slogdet(H)[1], 1e-6)


@pytest.mark.parametrize("spread", [1, 30, 300, 3000])
def test_the_root_of_coxs_hessian_holds_where_one_row_outweighs_its_risk_set(spread):
    d = r_responses()[0][:60]
    res = glfit("Surv(stop, event) ~ x + z + g", d, lambdas=9)
    loss = res._fit.data.problem.loss
    for theta in spread * np.random.default_rng(0).standard_normal((20, len(res.params))):
        hessian, every = loss.at(theta).hessian, np.arange(len(theta))
        root = hessian.columns(every)
        assert np.abs(root.T @ root - hessian.block(every, every)).max() < 1e-9
