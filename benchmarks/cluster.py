"""A Parquet folder too large for the workers' memory, on one worker and on two (Linux).

python benchmarks/cluster.py [millions of rows]
"""

import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import publish
from distributed import Client, LocalCluster
from scale import TERMS, memory, survey

from glfit import glfit
from glfit._data import lazy

PARTITION = 500_000
# Dask has glibc return every freed block at once, so each chunk would fault its pages in anew.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}


def fit(folder, workers, response="y", **options):
    """Seconds, the largest worker's peak GB, and the passes made."""
    passes, sum_over = [], lazy.sum_over
    lazy.sum_over = lambda *args: passes.append(1) or sum_over(*args)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "2GB"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        start = time.perf_counter()
        res = glfit(f"{response} ~ {TERMS}", dd.read_parquet(folder), progress=False, **options)
        str(res.summary())
        seconds = time.perf_counter() - start
        peak = max(client.run(memory, "VmHWM").values())
    lazy.sum_over = sum_over
    assert res.converged
    return [
        options.get("family", "gaussian"),
        len(res.path),
        f"{res.nobs:,}",
        workers,
        len(passes),
        f"{seconds:.1f}",
        f"{res.nobs / seconds:,.0f}",
        f"{peak:.2f}",
    ]


if __name__ == "__main__":
    dask.config.set({f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in ALLOCATOR.items()})
    count = int(float(sys.argv[1] if sys.argv[1:] else 10) * 1e6 / PARTITION)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(count):
            survey(PARTITION, seed).to_parquet(Path(folder, f"{seed:03d}.parquet"))
        rows = [fit(folder, 1), fit(folder, 2), fit(folder, 2, "I(y > 0.5)", family="binomial")]
        for file in sorted(Path(folder).iterdir())[max(count // 10, 1) :]:
            file.unlink()
        rows.append(fit(folder, 2, "I(y > 0.5)", family="binomial"))
    header = [
        "family",
        "values of λ",
        "rows",
        "workers",
        "passes",
        "seconds",
        "rows per second",
        "peak memory of a worker, GB",
    ]
    publish.table("benchmarks.md", "cluster", header, rows)
