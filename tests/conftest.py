import matplotlib
import pytest
from helpers import frame
from hypothesis import settings

from glfit import datasets

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("quick")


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
