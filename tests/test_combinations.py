"""Every pair of options meets in some model, and each model is blind to what should not matter.

python tests/test_combinations.py 3      # a longer run: 3 other arrays, each change on its own
"""

import io
import itertools
import sys
import warnings
from typing import NamedTuple

import databases
import numpy as np
import pandas as pd
import pytest

from glfit import GlfitError, GlfitWarning, glfit, load

ROWS = 150
TOLERANCE = 5e-4  # of each result's largest entry; REML stops about there on a flat likelihood

# Each option is a piece of the formula, arguments of glfit(), or arguments of inference().
OPTIONS = {
    "family": {
        "gaussian": ("y", "gaussian"),
        "binomial": ("yes", "binomial"),
        "poisson": ("count", "poisson"),
        "gamma": ("size", "gamma"),
        "negative binomial": ("count", "negative_binomial"),
        "tweedie": ("cost", "tweedie"),
        "huber": ("y", "huber"),
        "quantile": ("y", "quantile"),
        "multinomial": ("grade", "multinomial"),
        "ordinal": ("grade", "ordinal"),
        "several responses": ("cbind(y, y2)", "gaussian"),
        "cox": ("Surv(time, event)", "cox"),
    },
    "term": {
        "interaction": "g * z",
        "basis": "g + ns(z, df=3)",
        "group": "g + group(z + v)",
        "free": "free(g) + z",
        "smooth": "g + s(z, k=6)",
        "rank": "g + s(z, bs='rank', k=6)",
        "by": "s(z, by=g, k=4)",
        "surface": "g + te(z, v, k=3)",
        "random": "g + z + re(site)",
        "steps": "g + steps(stage)",
        "monotone": "g + increasing(s(z, k=6), steps(stage))",
        "strata": "z + strata(g)",
        "pairs": "pairs(g, z, v, max=2)",
    },
    "weights": {"none": {}, "weights": {"weights": "w"}, "counts": {"freq_weights": "n"}},
    "offset": {"none": {}, "offset": {"offset": "o"}, "exposure": {"exposure": "e"}},
    "penalty": {
        "group lasso": {},
        "mcp": {"penalty": "mcp"},
        "scad": {"penalty": "scad"},
        "ridge": {"ridge": 0.5},
        "l1": {"l1": 0.5, "standardize": "column"},
        "adaptive": {"adaptive": True},
        "reml weights": {"adaptive": "reml", "lambda_min_ratio": 0.02},
    },
    "gaps": {"none": {}, "kept": {"missing": "keep"}},
    "criterion": {
        "default": {},
        **{
            name: {"select": name} for name in ("sure", "aicc", "bic", "ebic", "gcv", "loo", "reml")
        },
        "cv": {"select": "cv", "cv": "fold"},
    },
    "covariance": {
        "nonrobust": {},
        "HC3": {"cov_type": "HC3"},
        "cluster": {"cov_type": "cluster", "groups": "firm"},
        "two-way": {"cov_type": "cluster", "groups": ["firm", "year"]},
        "wald": {"cov_type": "cluster", "groups": "firm", "test": "wald"},
    },
}


def but(axis, *names):
    return {axis: set(OPTIONS[axis]) - set(names)}


# A model is refused if each of its choices is among those of one entry.
REFUSED = [
    {"term": {"strata"}, **but("family", "cox")},
    {"offset": {"offset"}, "family": {"multinomial"}},
    {"offset": {"exposure"}, **but("family", "poisson", "gamma", "negative binomial", "tweedie")},
    {"penalty": {"l1"}, "family": {"multinomial"}},
    {"criterion": {"sure"}, **but("family", "gaussian", "several responses")},
    {"criterion": {"gcv", "loo"}, "family": {"cox"}},
    {"criterion": {"gcv"}, "family": {"huber", "quantile"}},
    {"term": {"monotone"}, "family": {"multinomial", "several responses"}},
    {"term": {"pairs"}, "penalty": {"mcp", "scad", "l1", "adaptive"}},
    {"criterion": {"reml"}, "penalty": {"mcp", "scad", "l1"}},
    {"term": {"random"}, **but("covariance", "nonrobust")},
    {"term": {"random"}, "family": {"several responses"}},  # it has a fit, but no tests
]
FIRST = {axis: next(iter(own)) for axis, own in OPTIONS.items()}


def allowed(choice):
    return not any(all(choice[axis] in own for axis, own in entry.items()) for entry in REFUSED)


def pairs_in(choice):
    return set(itertools.combinations(choice.items(), 2))


def covering_array(seed):
    """Choices in which every pair of options that can meet does. Each adds the most new pairs."""
    sizes, rng = [len(own) for own in OPTIONS.values()], np.random.default_rng(seed)
    every = np.indices(sizes).reshape(len(sizes), -1).T
    names = [list(own) for own in OPTIONS.values()]
    for entry in REFUSED:
        axes = [(k, entry[axis]) for k, axis in enumerate(OPTIONS) if axis in entry]
        every = every[~np.all([np.isin(names[k], [*own])[every[:, k]] for k, own in axes], axis=0)]
    every, most = rng.permutation(every), max(sizes)
    axes = enumerate(itertools.combinations(range(len(sizes)), 2))
    pairs = np.array([(k * most + every[:, i]) * most + every[:, j] for k, (i, j) in axes])
    wanted = np.bincount(pairs.ravel()) > 0
    while wanted.any():
        best = wanted[pairs].sum(axis=0).argmax()
        wanted[pairs[:, best]] = False
        yield {axis: own[k] for axis, own, k in zip(OPTIONS, names, every[best], strict=True)}


def make_data(seed, n=ROWS):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({name: rng.standard_normal(n) for name in ("x", "z", "v", "idle")})
    levels = {"site": 10, "firm": 25, "year": 15, "fold": 2, "stage": 4, "other": 6}
    d = d.assign(**{name: rng.permutation(n) % count for name, count in levels.items()})
    d["g"], d["site"] = rng.choice(list("abc"), n), "s" + d.site.astype(str)
    d["w"], d["n"] = rng.uniform(0.5, 2, n), rng.integers(1, 3, n)
    d["o"], d["e"] = rng.uniform(-0.3, 0.3, n), rng.uniform(0.5, 2, n)
    eta = 0.5 * d.x + 0.3 * d.z + 0.2 * d.z**2 + (d.g == "b") * (0.6 + 0.4 * d.z) + 0.2 * d.stage
    eta += 0.3 * d.z * d.v + 0.5 * rng.standard_normal(10)[d.site.str[1:].astype(int)]
    eta, mean = eta - eta.mean(), np.exp((eta - eta.mean()) / 2)
    return d.assign(
        y=eta + rng.standard_normal(n),
        y2=eta / 2 + rng.standard_normal(n),
        yes=1 * (rng.logistic(size=n) < eta),
        count=rng.poisson(3 * mean * rng.gamma(4, 0.25, n)),
        size=rng.gamma(3, mean),
        cost=rng.gamma(2 * rng.poisson(1.5 * mean)),
        grade=np.digitize(eta + rng.logistic(size=n), [-0.8, 0.8]),
        time=np.ceil(20 * rng.exponential(1 / mean)),
        event=1 * (rng.random(n) < 0.8),
    )


class Case(NamedTuple):
    """A model and its data, and how to read its results as those of the unchanged one."""

    formula: str
    data: pd.DataFrame
    options: dict
    new: pd.DataFrame  # rows to predict
    names: tuple = ()  # (new, old) for each renamed level
    x: tuple = (0, 1)  # the shift and the scale of that column
    same_columns: bool = True  # whether the coefficients still mean the same


def unchanged(choice, seed):
    left, family = OPTIONS["family"][choice["family"]]
    options = {"family": family, "n_lambdas": 3, "lambda_min_ratio": 0.1, "tol": 1e-11}
    for axis in ("weights", "offset", "penalty", "gaps", "criterion"):
        options |= OPTIONS[axis][choice[axis]]
    if choice["term"] == "pairs":  # which has weights from REML
        options["lambda_min_ratio"] = 0.02
    d = make_data(seed)
    if "missing" in options:
        for k, name in enumerate(["z", "g", "site", "stage"]):
            d[name] = d[name].mask(d.index % 7 == k)
    return Case(f"{left} ~ x + {OPTIONS['term'][choice['term']]}", d, options, d[:6])


def repeated_rows(case):
    if "freq_weights" not in case.options:
        return case
    options = {key: value for key, value in case.options.items() if key != "freq_weights"}
    return case._replace(data=case.data.loc[case.data.index.repeat(case.data.n)], options=options)


def weightless_rows(case):
    """They lie far out, and have a level of their own."""
    more = make_data(99, 20).assign(w=0.0, n=0, g="new", z=lambda d: 5 * d.z, y=1e6)
    if case.options.keys() & {"weights", "freq_weights"}:
        return case._replace(data=pd.concat([more, case.data]))
    data = pd.concat([more, case.data.assign(w=1.0)])
    return case._replace(data=data, options=case.options | {"weights": "w"})


def excluded_terms(case):
    weights = {"s(idle, k=4)": np.inf, "re(other)": np.inf}
    formula = " + ".join([case.formula, *weights])
    return case._replace(formula=formula, options=case.options | {"group_weights": weights})


def with_columns(case, **changes):
    return case._replace(data=case.data.assign(**changes), new=case.new.assign(**changes))


def renamed_levels(case, names=(("level 1", "a"), ("level 3", "b"), ("level 2", "c"))):
    """Their order changes, but the reference stays."""
    names += tuple((f"site {9 - k}", f"s{k}") for k in range(10))
    new = {old: name for name, old in names}
    case = with_columns(case, g=lambda d: d.g.replace(new), site=lambda d: d.site.replace(new))
    return case._replace(names=names)


def rescaled_column(case):
    return with_columns(case, x=lambda d: 3000 + 250 * d.x)._replace(x=(3000, 250))


def shuffled_rows(case):
    return case._replace(data=case.data.sample(frac=1, random_state=0))


def recoded_terms(case):
    """Another reference level, and other units in the smooths and interactions."""
    case = with_columns(case, z=lambda d: 8 * d.z, v=lambda d: d.v / 100 - 1)
    if "l1" not in case.options:  # which penalises the columns as they are coded
        last = sorted(set(case.data.g.dropna()), reverse=True)
        case = with_columns(case, g=lambda d: pd.Categorical(d.g, last), z=lambda d: 40 + d.z)
    return case._replace(same_columns=False)


KEEP_COLUMNS = (
    repeated_rows,
    weightless_rows,
    excluded_terms,
    renamed_levels,
    rescaled_column,
    shuffled_rows,
)
CHANGES = (*KEEP_COLUMNS, recoded_terms)


def text_in(value):
    parts = value if isinstance(value, tuple) else [value]
    return "".join(f"{part} " for part in parts if not isinstance(part, float))


def results(res, case, covariance):
    """What is compared, by name, in the labels and units of the unchanged case."""
    tests, (shift, scale) = res.inference(**covariance), case.x

    def relabelled(table):
        labels = pd.Series([*map(str, table.index)])
        for new, old in case.names:
            labels = labels.str.replace(new, old)
        table = pd.DataFrame(table).set_axis(labels)
        return table[~table.index.str.contains("idle|other")]

    effects = res.effects(inference=tests)
    # A row is known by its levels, and by the place of its numbers, whose units may have changed.
    keys = effects.filter(["term", "value", "output"]).map(text_in).sum(axis=1)
    effects.index = keys + " " + keys.groupby(keys).cumcount().map(str)
    found = {
        "path": res.path[["lam", "dof", "deviance", "aic"]],
        "criterion": pd.DataFrame(np.asarray(res.criterion(case.options.get("select", "aic")))),
        "choice": pd.DataFrame({"lam": [res.lam], "dof": [res.dof]}),
        "terms": relabelled(res.terms[["dof", "effect"]]),
        "tests": relabelled(tests.terms[["df", "pvalue", "pvalue_adj"]]),
        "effects": relabelled(effects[["effect", "full", "lower", "upper"]]),
        "prediction": pd.DataFrame(res.predict(case.new)),
        "scores": pd.DataFrame(res.evaluate(case.data).metrics.drop("nobs")).T,
        "slope": scale * tests.avg_slopes("x", data=case.data)[["estimate", "std_error"]],
        "table": scale * res.table(None, tests, False).tables[1].loc[["x"], ["estimate", "lower"]],
    }
    for name, table in {"params": res.params, "full": tests.params, "bse": tests.bse}.items():
        table = relabelled(table)
        if "Intercept" in table.index:
            table.loc["Intercept"] += np.nan if name == "bse" else shift * table.loc["x"]
        table.loc["x"] *= scale
        found[name] = table if case.same_columns else table.loc[["x"]]
    if any("negative variance" in note for note in tests.notes):  # a repair depends on the coding
        return {name: found[name] for name in found.keys() - {"effects", "bse", "slope", "table"}}
    return found


def compare(found, expected):
    for name in sorted(found.keys() & expected.keys()):
        ours, theirs = found[name], expected[name]
        if name in ("params", "full", "bse") and len(ours) == 1:
            theirs = theirs.loc[ours.index]
        assert sorted(ours.index) == sorted(theirs.index), name
        ours = ours.loc[theirs.index].to_numpy(float)
        theirs = theirs.to_numpy(float)
        size = np.abs(np.where(np.isfinite(theirs), theirs, 0)).max(axis=0).clip(1e-3)
        slack = 4 if name == "tests" else 1  # the full model's curves are settled less closely
        np.testing.assert_allclose(ours / size, theirs / size, 0, slack * TOLERANCE, err_msg=name)


def fitted(case):
    return glfit(case.formula, case.data, **case.options)


def check(choice, seed, sequences):
    """Compare the model with itself after each sequence of changes, and after saving it."""
    case, covariance = unchanged(choice, seed), OPTIONS["covariance"][choice["covariance"]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlfitWarning)
        res = fitted(case)
        expected = results(res, case, covariance)
        assert res.converged and res.path.dof.iloc[-1] > res.path.dof.iloc[0] + 0.9
        assert expected["tests"].pvalue.notna().sum() >= 2
        alone = [pd.DataFrame(res.predict(case.new[k : k + 1])) for k in (0, 3)]
        query = res.to_sql("rows", "sqlite")
        compare({"sql": databases.in_sqlite(query, case.new)}, {"sql": expected["prediction"]})
        compare({"alone": pd.concat(alone)}, {"alone": expected["prediction"].iloc[[0, 3]]})
        res.save(file := io.BytesIO())
        compare(results(load(io.BytesIO(file.getvalue())), case, covariance), expected)
        for changes in sequences:
            changed = case
            for change in changes:
                changed = change(changed)
            compare(results(fitted(changed), changed, covariance), expected)


ARRAY = list(covering_array(0))


def name_of(choice):
    return ", ".join(choice.values())


@pytest.mark.parametrize("choice", ARRAY, ids=name_of)
def test_a_model_is_blind_to_what_should_not_matter(choice):
    check(choice, ARRAY.index(choice), [KEEP_COLUMNS, CHANGES])


def test_the_array_has_every_pair_that_can_meet():
    covered = set().union(*map(pairs_in, ARRAY))
    for one, other in itertools.combinations(OPTIONS, 2):
        for pair in itertools.product(OPTIONS[one], OPTIONS[other]):
            choice = dict(zip((one, other), pair, strict=True))
            meets = any(allowed(FIRST | {"family": own} | choice) for own in OPTIONS["family"])
            assert (tuple(choice.items()) in covered) == meets, choice


@pytest.mark.parametrize("entry", REFUSED, ids=lambda entry: " and ".join(entry))
def test_the_other_pairs_are_refused(entry):
    for options in itertools.product(*entry.values()):
        choice = FIRST | dict(zip(entry, options, strict=True))
        with pytest.raises(GlfitError), warnings.catch_warnings():
            warnings.simplefilter("ignore", GlfitWarning)
            fitted(unchanged(choice, 0)).inference(**OPTIONS["covariance"][choice["covariance"]])


if __name__ == "__main__":
    failures = 0
    for seed in range(1, int(sys.argv[1]) + 1):
        for number, choice in enumerate(covering_array(seed)):
            for change in CHANGES:
                try:
                    check(choice, 1000 * seed + number, [[change]])
                except Exception as error:
                    failures += 1
                    print(f"{seed}, {number}: {name_of(choice)}: {change.__name__}: {error}")
    sys.exit(failures > 0)
