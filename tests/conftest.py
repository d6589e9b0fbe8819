import gc
from collections import Counter

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import NASTY, frame
from hypothesis import settings

from glfit import datasets, glfit

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="run every case of each sweep")
    parser.addoption("--postgres", action="store_true", help="also run the queries in PostgreSQL")


def pytest_collection_modifyitems(config, items):
    """Of a test that is marked `sweep(k)`, the quick run takes every k-th case."""
    counts, skipped = Counter(), set()
    for item in () if config.getoption("--all-cases") else items:
        if mark := item.get_closest_marker("sweep"):
            skipped |= {item} if counts[item.function] % mark.args[0] else set()
            counts[item.function] += 1
    config.hook.pytest_deselected(items=list(skipped))
    items[:] = [item for item in items if item not in skipped]


def pytest_collection_finish():
    """Python would search all imported libraries for cycles again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def d():
    return frame()


@pytest.fixture
def anes():
    return datasets.load("anes96")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="module")
def tall():
    d, rng = frame(800), np.random.default_rng(7)
    eta = 0.15 * d.z + 0.3 * (d.g == "b")
    return d.assign(
        y=eta + rng.standard_normal(800) / np.sqrt(d.w),
        up=1.0 * (rng.logistic(size=800) < 2 * eta),
        calm=rng.poisson(np.exp(1 + eta / 2)),
        wild=rng.poisson(np.exp(1 + eta) * rng.gamma(2, 0.5, 800)),
        cost=rng.gamma(3, np.exp(eta / 2)),
        firm=rng.integers(150, size=800),
    )


@pytest.fixture(scope="module")
def nasty():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((200, len(NASTY))), columns=NASTY)
    level = rng.integers(len(NASTY), size=200)
    data["y"] = data.sum(axis=1) + level + rng.standard_normal(200)
    return glfit("y ~ . + bs(a_b, df=3)", data.assign(g=np.array(NASTY)[level]))
