"""What users of R, statsmodels and scikit-learn write, and what it is called here.

These are only ever advice in an error. Nothing is accepted under a second name, since a namesake
often differs in meaning: glmnet's alpha is a share of the penalty, and statsmodels' is λ.
Keys are in lower case, without punctuation.
"""


def _table(advice: dict[str, str]) -> dict[str, str]:
    return {habit: text for habits, text in advice.items() for habit in habits.split()}


_LINK = "family=sm.families.Binomial(sm.families.links.Probit())"
_RIDGE = "ridge=, the quadratic share of the penalty, which is 1 less glmnet's or grpreg's alpha"
_INTERVALS = "get_prediction(data).summary_frame()"

ARGUMENTS = _table(
    {
        "alpha": f"lambdas= for the size of the penalty, or {_RIDGE}",
        "l1ratio l1wt": _RIDGE,
        "asparse": "l1=",
        "lambda lam alphas lmbda lambdapath": "lambdas=",
        "nlambda nlam nalphas": "n_lambdas=",
        "lambdamin lambdaminratio eps": "lambda_min_ratio=",
        "link": f"a statsmodels family, as in {_LINK}",
        "varpower theta": "a statsmodels family, as in family=sm.families.Tweedie(var_power=1.5)",
        "nfolds nfold kfolds folds foldid fold k": "cv=, with select='cv'",
        "criterion typemeasure scoring method": "select=",
        "seed": "random_state=",
        "thresh tolerance": "tol=",
        "verbose disp trace": "progress=",
        "tau q": "quantile=, with family='quantile'",
        "monotone monotoneconstraints monotoniccst": "increasing(x) in the formula",
        "varweights": "weights=",
        "sampleweight sampleweights fweights freq": "freq_weights= for counts, or weights=",
        "penaltyfactor groupmultiplier": "group_weights=",
        "naaction": "missing=",
        "fitintercept": "intercept= with arrays, or - 1 in a formula",
        "intercept": "- 1 in the formula",
        "group groups": "group(a + b) in the formula, or GroupLasso(y, X, groups) for arrays",
        "subset": "a filtered data frame as data",
        "contrasts": "C(g, contr.sum) or the like in the formula",
        "covtype": "res.inference(cov_type=...) on the result",
        "endog": "y=",
        "exog": "X=",
        "df": "data=",
    }
)
PREDICTING = _table(
    {
        "type kind": "which='response', 'link', 'terms' or 'class'",
        "linear": "which='linear'",
        "newdata newx exog x": "data=",
        "newoffset": "offset=",
        "s lambda lam": "res.at(lam).predict(data), or res.select(name).predict(data)",
        "sefit interval level": _INTERVALS,
        "alpha": "get_prediction(data).summary_frame(alpha=...)",
        "allownewlevels handleunknown": "unseen=",
    }
)
REPORTING = _table(
    {
        "covkwds cluster clusters": "inference(cov_type='cluster', groups=...)",
        "test anova pvalues": "summary(tests=True), or inference()",
        "level conflevel": "alpha=, which is 1 less the level",
        "exp exponentiated": "exponentiate=",
        "seed": "random_state=",
    }
)
PLOTTING = _table(
    {
        "ax axes fig": "the figure that it returns, since it makes its own panels",
        "figsize": "set_size_inches() of the figure that it returns",
        "select term": "terms= in plot_terms()",
        "partialresid": "residuals= in plot_terms()",
        "se ci shade": "bands= in plot_terms()",
        "seed": "random_state= in plot_diagnostics()",
    }
)
ATTRIBUTES = _table(
    {
        "coef coefs coefficients beta betas": "params",
        "intercept": "params['Intercept']",
        "fitted mu yhat": "fittedvalues",
        "linearpredictors linpred eta": "predict(which='link')",
        "residuals residresponse": "resid",
        "lambda alpha bestlambda": "lam",
        "lambdamin": "select('cv').lam",
        "lambda1se": "select('cv_1se').lam",
        "lambdas alphas": "path['lam']",
        "coefpath coefspath": "params_path",
        "df edf": "dof",
        "dfresidual": "df_resid",
        "loglik loglike loglikelihood": "llf",
        "r2 score rsq pseudorsquared prsquared devratio": "rsquared",
        "ssr rss": "deviance",
        "sigma sigma2 mseresid": "scale, which is the variance",
        "hatvalues hat getinfluence gethatmatrixdiag": "leverage",
        "anova drop1 waldtestterms tvalues zvalues": "inference()",
        "vcov covparams": "inference().cov_params()",
        "confint": "inference().conf_int()",
        "se stderr": "inference().bse",
        "ranef": "effects('re(g)')",
        "predictproba": "predict(), which gives probabilities",
        "selected support activeterms": "active",
        "plot": "plot_terms(), plot_path() or plot_diagnostics()",
        "aicc ebic gcv loo cv": "criterion(name) for its values, or select(name) for its best fit",
        "summary2": "summary()",
        "wnobs n": "nobs",
        "exog endog": "model.exog and model.endog",
    }
)
FUNCTIONS = _table(
    {
        "cluster": "the formula without it, and res.inference(cov_type='cluster', groups=...)",
        "frailty frailtygaussian frailtygamma error random": "re(g), a random effect",
        "pspline lo loess pb smoothspline": "s(x)",
        "rcs nsk": "ns(x, df=4)",
        "ti": "s(x) * s(z), whose term s(x):s(z) is the interaction alone",
        "t2": "te(x, z)",
        "ridge": "the variables themselves as terms, and the option ridge=",
        "tt": "rows for each stretch of time, with Surv(start, stop, event)",
        "asdate asposixct asposixlt strptime ymd": "pandas.to_datetime before the fit",
        "year month day hour wday": "the column's own fields, as in C(x.dt.month)",
        "fe i": "C(g), or free(C(g)) for effects without a penalty",
        "paste paste0": "interaction(a, b)",
    }
)

# By the option's name in `choose`.
VALUES = {
    "The criterion": _table(
        {
            "mse rmse deviance logloss crossvalidation kfold lambdamin min": "'cv'",
            "lambda1se 1se onese": "'cv_1se'",
            "loocv leaveoneout press": "'loo'",
            "mallows mallowscp ubre": "'cp'",
            "sbc schwarz": "'bic'",
            "auc roc rocauc accuracy class mae r2": "'cv', which is the deviance of held-out rows",
        }
    ),
    "family": _table(
        {
            "logit logistic bernoulli binary": "'binomial'",
            "probit cloglog": f"a statsmodels family, as in {_LINK}",
            "normal linear ols": "'gaussian'",
            "mgaussian": "cbind(y1, y2) ~ in the formula",
            "negbin nb2 nbinom nbinom2": "'negative_binomial'",
            "multinom mnlogit softmax multiclass": "'multinomial'",
            "polr ordered cumulative": "'ordinal'",
            "coxph survival": "Surv(time, event) ~ in the formula",
            "rlm robust": "'huber'",
            "rq median lad": "'quantile'",
            "tw": "'tweedie'",
        }
    ),
    "penalty": _table(
        {
            "grlasso glasso": "'group_lasso'",
            "grmcp": "'mcp'",
            "grscad": "'scad'",
            "lasso l1": "l1=1, with standardize='column'",
            "sgl sparsegrouplasso": "l1=, with standardize='column'",
            "ridge l2 elasticnet enet": "ridge=",
        }
    ),
    "which": _table(
        {
            "prob probs proba probability probabilities risk": "'response'",
            "lp linpred eta": "'link'",
            "label labels": "'class'",
        }
    ),
    "standardize": _table({"true": "'group' or 'column'", "false": "'none'"}),
    "missing": _table({"omit naomit naexclude": "'drop'", "fail nafail error none": "'raise'"}),
    "cov_type": _table({"robust sandwich hc0 hc1 hc2": "'HC3'"}),
}
