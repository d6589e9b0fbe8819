"""Time and memory through the formula, summary included. Each case runs in its own process (Linux).

python benchmarks/scale.py [case]      # with no case it updates the docs
"""

import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import publish
import workloads
from matplotlib import pyplot

from glfit import GroupLasso, glfit

TERMS = " + ".join([f"f{k}" for k in range(10)] + [f"bs(x{k}, df=5)" for k in range(5)])


def survey(n, seed=0):
    """Ten text factors of ten levels, five numbers, and a factor of 5,000 levels."""
    rng, data, y = np.random.default_rng(seed), {}, 0
    for name, count in [*((f"f{k}", 10) for k in range(10)), ("big", 5000)]:
        codes = rng.integers(count, size=n)
        data[name] = pd.Series([f"level {k}" for k in range(count)]).array.take(codes)
        y = y + 0.3 * np.random.default_rng(count).standard_normal(count)[codes] * (
            name in ("f0", "f1", "big")
        )
    data |= {f"x{k}": rng.uniform(size=n) for k in range(5)}
    return pd.DataFrame(
        data | {"y": y + np.sin(6 * data["x0"]) + data["x1"] + rng.standard_normal(n)}
    )


def memory(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-9


def measure(job):
    """Seconds, and the peak GB above what the process held before."""
    Path("/proc/self/clear_refs").write_text("5")
    before, start = memory("VmRSS"), time.perf_counter()
    job()
    return time.perf_counter() - start, memory("VmHWM") - before


def wide(columns):
    X, y, *_ = workloads.make("wide")
    return pd.DataFrame(X[:, :columns]).add_prefix("v").assign(y=y + X[:, :20].sum(axis=1) / 4)


def whole(formula, data):
    return measure(lambda: str(glfit(formula, data, progress=False).summary()))


def on_million(job):
    res = glfit(f"y ~ {TERMS}", survey(10**6), progress=False)
    return measure(lambda: job(res))


def plots(res):
    pyplot.switch_backend("Agg")
    for name in ("path", "criteria", "dof", "terms", "diagnostics"):
        getattr(res, f"plot_{name}")().canvas.draw()


def front_end():
    data = wide(20_000)
    return measure(lambda: GroupLasso.from_formula("y ~ .", data))


def solve():
    return measure(GroupLasso.from_formula("y ~ .", wide(20_000)).fit)


def dense_matrix():
    data = survey(10**6)
    return measure(lambda: formulaic.model_matrix(f"y ~ {TERMS}", data))


def interrupt():
    """How long after Ctrl-C, one second in, the fit has stopped."""
    X, y, k, _ = workloads.make("square")
    signal.signal(signal.SIGALRM, signal.default_int_handler)

    def job():
        signal.setitimer(signal.ITIMER_REAL, 1)
        try:
            GroupLasso(y, X, np.arange(X.shape[1]) // k).fit(progress=False)
        except KeyboardInterrupt:
            return
        raise AssertionError("the fit ended first")

    return measure(job)[0] - 1, np.nan


CASES = {
    "formulaic builds the dense matrix, 1,000,000 rows": dense_matrix,
    "fit and summary, 100,000 rows": lambda: whole(f"y ~ {TERMS}", survey(10**5)),
    "fit and summary, 1,000,000 rows": lambda: whole(f"y ~ {TERMS}", survey(10**6)),
    "the same with a 5,000-level factor": lambda: whole(f"y ~ {TERMS} + big", survey(10**6)),
    "`leverage`, 1,000,000 rows": lambda: on_million(lambda res: res.leverage),
    "`cv`, 1,000,000 rows": lambda: on_million(lambda res: res.criterion("cv")),
    "all five plots, 1,000,000 rows": lambda: on_million(plots),
    "`y ~ .` on 500 rows and 2,000 columns, fit and summary": lambda: whole("y ~ .", wide(2_000)),
    "`y ~ .` on 500 rows and 20,000 columns, fit and summary": lambda: whole("y ~ .", wide(20_000)),
    "of which reading the formula and the data": front_end,
    "of which solving the path": solve,
    "from Ctrl-C until a fit of the square workload stops": interrupt,
}

if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(list(CASES.values())[int(sys.argv[1])]()))
    else:
        rows = []
        for k, name in enumerate(CASES):
            runs = [
                json.loads(subprocess.check_output([sys.executable, __file__, str(k)]))
                for _ in range(2)
            ]
            seconds, gigabytes = min(runs)
            rows.append(
                [name, f"{seconds:.2f}", "-" if np.isnan(gigabytes) else f"{gigabytes:.2f}"]
            )
        publish.table("benchmarks.md", "scale", ["case", "seconds", "extra memory, GB"], rows)
