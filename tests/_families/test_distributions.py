"""Each family's tails, against scipy's distributions."""

import numpy as np
import pytest
from scipy import special, stats

from glfit._families.lookup import make_family

N = 300


def tails(name, y, mean, weights=1.0, dispersion=1.0, parameter=0.0):
    link = {"binomial": "logit", "gaussian": "identity"}.get(name.removeprefix("quasi"), "log")
    family = make_family(name, link, parameter)
    eta = np.array([family.link.predictor(own) for own in mean])
    return family.tails(1.0 * y, eta, weights * np.ones(len(y)), dispersion)


def draw():
    rng = np.random.default_rng(0)
    return rng.uniform(0.02, 0.98, N), rng.integers(2, 60, N), rng.uniform(0.2, 9, N)


P, TRIALS, W = draw()
SIZE = (TRIALS - 1) / 0.8 - 1  # of the beta that gives a dispersion of 1.8
COUNTS = {
    "trials": ("binomial", stats.binom(TRIALS, P), TRIALS, 1, 0),
    "yes or no": ("quasibinomial", stats.bernoulli(P), 1, 1.3, 0),
    "overdispersed": (
        "binomial",
        stats.betabinom(TRIALS, SIZE * P, SIZE * (1 - P)),
        TRIALS,
        1.8,
        0,
    ),
    "exposure": ("poisson", stats.poisson(5 * P * W), W, 1, 0),
    "quasi": ("quasipoisson", stats.nbinom(5 * P * W / 2, 1 / 3), W, 3, 0),
    "underdispersed": ("quasipoisson", stats.binom(TRIALS, 0.4), 1, 0.6, 0),
    "negative binomial": ("negativebinomial", stats.nbinom(2 * W, 1 / (1 + 2 * P)), W, 1, 0.5),
}


@pytest.mark.parametrize(("name", "law", "weights", "phi", "alpha"), COUNTS.values(), ids=COUNTS)
def test_tails_of_counts(name, law, weights, phi, alpha):
    k = law.rvs(random_state=1)
    found = tails(name, k / weights, law.mean() / weights, weights, phi, alpha)
    np.testing.assert_allclose(found[:2], [law.cdf(k - 1), law.sf(k)], atol=1e-9)


AMOUNTS = {
    "gaussian": stats.norm(P, np.sqrt(0.1 / W)),
    "gamma": stats.gamma(W / 0.1, scale=P * 0.1 / W),
    "quasipoisson": stats.gamma(P * W / 0.1, scale=0.1 / W),
    "quasibinomial": stats.beta(P * (W / 0.1 - 1), (1 - P) * (W / 0.1 - 1)),
}


@pytest.mark.parametrize(("name", "law"), AMOUNTS.items(), ids=AMOUNTS)
def test_tails_of_amounts(name, law):
    y = law.ppf(np.linspace(0.2, 0.8, N))
    np.testing.assert_allclose(tails(name, y, P, W, 0.1)[:2], [law.cdf(y), law.sf(y)], atol=1e-9)


def test_many_overdispersed_trials_are_near_their_beta_limit():
    n, size = 2000, 1999 / 4 - 1
    law, k = stats.betabinom(n, 0.3 * size, 0.7 * size), np.arange(450, 750, 30)
    found = tails("binomial", k / n, np.full(len(k), 0.3), n, 5.0)
    np.testing.assert_allclose(found[:2], [law.cdf(k - 1), law.sf(k)], atol=1e-3)


@pytest.mark.parametrize("power", [1.02, 1.5, 1.97])
@pytest.mark.parametrize("phi", [0.01, 1, 30])
def test_tweedie_tails_are_those_of_the_whole_series(power, phi):
    y, k = np.array([0, 0.01, 1.5, 1.99, 2.01, 2.6, 9]), np.arange(1, 20_000)[:, None]
    rate, shape = 2 ** (2 - power) * 1.5 / (phi * (2 - power)), (2 - power) / (power - 1)
    mass, x = stats.poisson.pmf(k, rate), y * rate * shape / 2
    below = (mass * special.gammainc(k * shape, x)).sum(axis=0) + np.exp(-rate) * (y > 0)
    above = (mass * special.gammaincc(k * shape, x)).sum(axis=0)
    found = tails("tweedie", y, np.full(len(y), 2.0), 1.5, phi, power)
    np.testing.assert_allclose(found[:2], [below, above], rtol=1e-5, atol=1e-200)


def test_an_outlier_keeps_its_digits():
    found = tails("poisson", np.array([60, 0]), np.array([2.0, 80.0]))
    np.testing.assert_allclose(found.above[0], stats.poisson.sf(60, 2))
