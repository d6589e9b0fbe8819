"""A family, a penalty or a kind of term that is dropped into its folder works everywhere.

Each example is written into a copy of the package, and is run there in a new process.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import glfit

EXAMPLES = Path(__file__).parent / "extensions"
START = """
import io, numpy as np, glfit
from helpers import close, frame, numerical_jacobian
d = frame(40)
def check(fit, y):
    res = fit(y)
    assert res.converged and res.active
    close(res.dof, np.trace(numerical_jacobian(lambda v: fit(v).fittedvalues, y)), 1e-4)
    res.save(file := io.BytesIO())
    loaded = glfit.load(io.BytesIO(file.getvalue()))
    close(loaded.predict(d), res.fittedvalues)
    assert str(loaded.summary()) == str(res.summary()) and res.criterion("cv").notna().all()
    assert res.inference().terms.pvalue.notna().all() and res.effects().notna().all(axis=None)
    assert res.get_prediction(d).summary_frame().notna().all(axis=None)
    close(res.refit().predict(d[d.columns[::-1]]), res.refit().fittedvalues)
    return res
"""
USES = {
    "_families/geometric.py": """
from statsmodels.genmod.families import NegativeBinomial
def fit(y, family="geometric"):
    return glfit.glfit("y ~ g + z", d.assign(y=y), family=family, lambdas=0.02)
res = check(fit, 1.0 * d.k.to_numpy())
same = fit(d.k, NegativeBinomial(alpha=1))
close([*res.params, res.aic, res.refit().llf], [*same.params, same.aic, same.refit().llf])
""",
    "_penalties/logarithmic.py": """
options = {"penalty": "logarithmic", "gamma": 2.0}
fit = lambda y: glfit.glfit("y ~ g + z + k", d.assign(y=y), lambdas=0.1, **options)
res = check(fit, d.y.to_numpy())
z, effect = (d.z - d.z.mean()) / d.z.std(ddof=0), res.terms.effect["z"]
close(np.mean(z * res.resid), 0.1 / (1 + effect / 2))
assert "logarithmic, gamma=2" in str(res.summary())
assert glfit.glfit("g ~ y + z", d, family="multinomial", penalty="logarithmic").converged
try:
    glfit.glfit("y ~ z", d, ridge=0.5, **options)
except glfit.InputError as error:
    assert "logarithmic penalty has no ridge" in str(error)
else:
    raise AssertionError("ridge was ignored")
""",
    "_terms/hinges.py": """
fit = lambda y: glfit.glfit("y ~ hinges(x, 4) + z", d.assign(y=y), lambdas=0.02)
res = check(fit, d.y.to_numpy())
knots = np.quantile(d.x, [0, 0.25, 0.5, 0.75])
X = np.column_stack([np.maximum(d.x.to_numpy()[:, None] - knots, 0), d.z])
close(res.params, glfit.GroupLasso(d.y, X).fit(lambdas=0.02).params)
assert res.terms["shape"].iloc[0] == f"{np.count_nonzero(res.params[1:5])} slopes"
""",
}


@pytest.mark.parametrize("file", USES)
def test_one_new_file_is_enough(file, tmp_path):
    shutil.copytree(Path(glfit.__file__).parent, tmp_path / "glfit")
    shutil.copy(EXAMPLES / Path(file).name, tmp_path / "glfit" / file)
    shutil.copy(Path(__file__).with_name("helpers.py"), tmp_path)
    subprocess.run([sys.executable, "-c", START + USES[file]], cwd=tmp_path, check=True)
