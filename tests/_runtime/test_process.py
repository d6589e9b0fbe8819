"""A fit leaves the process as it found it."""

import gc
import io
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import joblib
import pytest
from helpers import close, problem
from threadpoolctl import threadpool_info, threadpool_limits

from glfit import GroupLasso, glfit
from glfit._runtime import threads


def blas():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def same_threads_afterwards():
    """Checked while other threads still live, since threadpoolctl ignores all but one of them."""
    with threadpool_limits(2):
        at_two = blas()
    before = blas()
    with ThreadPoolExecutor(2) as pool:
        yield pool
        assert blas() == before and gc.isenabled()
        for limit, expected in ((1, {1}), (2, at_two)):
            with threadpool_limits(limit):
                assert blas() == expected


def test_a_fit_keeps_the_callers_limit():
    for limit in (1, 2):
        with threadpool_limits(limit):
            before = blas()
            GroupLasso(*problem(50, 5)).fit(n_lambdas=5)
            GroupLasso(*problem(50, 200)).fit(lambdas=0.5, sigma=1)
            assert blas() == before


@pytest.mark.parametrize("first_out", [0, 1])
def test_fits_that_overlap_in_either_order(first_out, same_threads_afterwards):
    entered, leave = ([threading.Event() for _ in range(2)] for _ in range(2))

    def hold(k):
        with threads.managed(large=False):
            entered[k].set()
            leave[k].wait(30)

    jobs = []
    for k in range(2):
        jobs.append(same_threads_afterwards.submit(hold, k))
        entered[k].wait(30)
    during = blas()
    for k in (first_out, 1 - first_out):
        leave[k].set()
        jobs[k].result()
    assert during == {1}


def params(data):
    return glfit("y ~ g + bs(x, df=4)", data, n_lambdas=10).params


def test_fits_in_threads_and_on_dask(d, same_threads_afterwards):
    sources = [d, dd.from_pandas(d, 4)] * 3
    close(list(same_threads_afterwards.map(params, sources)), [params(sources[1])] * 6)


@pytest.mark.parametrize("backend", ["threading", "loky"])
@pytest.mark.sweep(3)
def test_fits_under_joblib(backend, d, same_threads_afterwards):
    with joblib.parallel_config(backend, n_jobs=2):
        fits = joblib.Parallel()(joblib.delayed(glfit)("y ~ g + z", d, lambdas=0.1) for _ in "abc")
    close([res.params for res in fits], [glfit("y ~ g + z", d, lambdas=0.1).params] * 3)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("stream", [io.StringIO, Terminal, Notebook])
@pytest.mark.parametrize(
    ("progress", "patience"), [(True, 1e6), (False, 0), (None, 0), (None, 1e6)]
)
def test_a_bar_shows_if_asked_or_if_someone_is_waiting(stream, progress, patience, monkeypatch):
    monkeypatch.setattr("glfit._runtime.progress.PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", stream())
    GroupLasso(*problem(50, 5)).fit(n_lambdas=3, progress=progress)
    waiting = progress is None and not patience and stream is not io.StringIO
    assert ("lambda" in sys.stderr.getvalue()) == bool(progress or waiting)


QUIET = """
import multiprocessing, sys, threading, numpy as np, glfit
model = glfit.GroupLasso(np.arange(9.0), np.eye(9, 3))
model.fit(progress=True)
sys.stderr = None
model.fit(progress=True), model.fit()
print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
"""


def test_a_bar_has_no_side_effects_and_needs_no_stream():
    done = subprocess.run([sys.executable, "-c", QUIET], capture_output=True, text=True)
    assert done.stdout.split() == ["None", "1"] and "lambda" in done.stderr


def test_a_warning_points_at_the_callers_line():
    data = {"y": [1.0, 2, 4, 3], "g": ["a", "A", "a", "A"]}
    with pytest.warns(UserWarning, match="differ only by case") as caught:
        glfit("y ~ g", data)
    with pytest.warns(UserWarning, match="separation.*positive lambda") as later:
        glfit("I(y > 2) ~ x", {"y": data["y"], "x": [0, 1, 2, 3]}, family="binomial", lambdas=0)
    assert caught[0].filename == later[0].filename == __file__
