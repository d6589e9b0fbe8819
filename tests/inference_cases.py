"""The models that tests of inference fit both here and in statsmodels."""

import statsmodels.api as sm
import statsmodels.formula.api as smf

from glfit import glfit

F, L = sm.families, sm.families.links


def words(value):
    return " ".join(str(value).split())


CASES = {
    "gaussian": ("y", F.Gaussian()),
    "logit": ("up", F.Binomial()),
    "probit": ("up", F.Binomial(L.Probit())),
    "poisson": ("calm", F.Poisson()),
    "overdispersed": ("wild", F.Poisson()),
    "gamma": ("cost", F.Gamma(L.Log())),
    "inverse gamma": ("cost", F.Gamma()),
    "tweedie": ("wild", F.Tweedie(var_power=1.4)),
}


def statsmodels(name, terms, d, **options):
    response, family = CASES[name]
    if name == "gaussian":
        return smf.wls(f"y ~ {terms}", d, weights=d.w).fit(**options)
    scale = "X2" if name == "overdispersed" else None
    return smf.glm(f"{response} ~ {terms}", d, family=family).fit(scale=scale, tol=1e-13, **options)


def ours(name, terms, d, **options):
    response, family = CASES[name]
    weights = "w" if name == "gaussian" else None
    return glfit(
        f"{response} ~ {terms}", d, family=family, weights=weights, lambdas=0.02, **options
    )
