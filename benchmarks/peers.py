"""glfit against adelie, skglm and celer, which this installs under build/. Needs a POSIX system.

python benchmarks/peers.py [workload ...]      # all of them updates the docs
python benchmarks/peers.py glfit               # updates glfit's own table and points alone
"""

import os
import signal
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import publish
import workloads
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

HERE = Path(__file__).parent
GAP = 1e-6
CAP, LOGISTIC_CAP = 40, 150  # seconds
# adelie needs numpy < 2.
ENVIRONMENTS = {"adelie": ["adelie", "pandas"], "skglm": ["skglm", "celer"], "glum": ["glum"]}
# Tolerances to try after the default, until the gap is reached.
LADDERS = {"adelie": [1e-12, 1e-14, 1e-16], "skglm": [1e-6, 1e-8], "celer": [5e-7, 1e-8]}
NAMES = [*workloads.SHAPES, "Tecator", "logistic tall", "logistic wide"]


def python_for(solver):
    if solver == "glfit":
        return sys.executable
    home = "skglm" if solver == "celer" else solver
    folder = HERE.parent / "build" / home
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "-q", "install", *ENVIRONMENTS[home]], check=True)
        (folder / "ready").touch()
    return folder / "bin/python"


class Workload:
    def __init__(self, name, folder):
        self.folder, self.logistic, self.known = Path(folder), name.startswith("logistic"), {}
        self.cap = LOGISTIC_CAP if self.logistic else CAP
        if self.logistic:
            self.data = workloads.make_logistic(name.split()[1])
        else:
            self.data = workloads.make_tecator() if name == "Tecator" else workloads.make(name)
        X, y, k, lambdas = self.data
        np.savez(self.folder / "problem", X=X, y=y, k=k, lambdas=lambdas, logistic=self.logistic)

    def run(self, solver, tol, threads=1):
        """Seconds and the worst gap; None past the cap."""
        if (solver, tol, threads) not in self.known:
            env = {key: value for key, value in os.environ.items() if "_NUM_THREADS" not in key}
            for pool in ("OPENBLAS", "OMP", "NUMBA", "MKL"):
                env[f"{pool}_NUM_THREADS"] = str(threads)
            files = [self.folder / "problem.npz", self.folder / "result.npz"]
            command = [
                python_for(solver),
                HERE / "solve.py",
                solver,
                str(tol),
                str(self.cap),
                *files,
            ]
            done, outcome = subprocess.run(command, env=env), None
            if done.returncode != -signal.SIGALRM:
                done.check_returncode()
                result = np.load(files[1])
                self.coefs = result["coefs"]
                gap = workloads.worst_logistic_gap if self.logistic else workloads.worst_gap
                whole = len(self.coefs) == len(self.data[3])
                outcome = float(result["seconds"]), gap(*self.data, self.coefs) if whole else np.inf
            self.known[solver, tol, threads] = outcome
            print(solver, tol, threads, outcome, file=sys.stderr, flush=True)
        return self.known[solver, tol, threads]

    def at_gap(self, solver):
        for tol in [0, *LADDERS[solver]]:
            outcome = self.run(solver, tol)
            if outcome is None or outcome[1] <= GAP:
                break
        return outcome


def our_row(name, work):
    X, y, *_ = work.data
    mine = work.run("glfit", GAP)
    with threadpool_limits(1):
        floor = workloads.gram_seconds if work.logistic else workloads.floor_seconds
        least = min(floor(X, y, work.coefs) for _ in range(3))
    ratios = [f"{mine[0] / least:.2f}", "-"]
    if work.logistic:
        ratios = ["-", f"{mine[0] / least:.0f}" if len(X) > X.shape[1] else "-"]
    two = work.run("glfit", GAP, threads=2)[0]
    return [name, *publish.timing(mine, work.cap), f"{two:.3g}", *ratios]


def their_row(name, work, run):
    solvers = ["adelie"] if work.logistic else list(LADDERS)
    cells = [cell for solver in solvers for cell in publish.timing(run(solver), work.cap)]
    return [name, *cells, *["-"] * (2 * len(LADDERS) - len(cells))]


def main(names, with_peers):
    ours, defaults, tightened = [], [], []
    for name in names:
        print(name, file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            work = Workload(name, folder)
            ours.append(our_row(name, work))
            if with_peers:
                defaults.append(their_row(name, work, partial(work.run, tol=0)))
                tightened.append(their_row(name, work, work.at_gap))
        print(ours[-1], *defaults[-1:], *tightened[-1:], file=sys.stderr)
    if names != NAMES:
        return
    header = ["workload", "seconds", "worst gap", "seconds on two threads"]
    header += ["time as a multiple of the floor", "time as a multiple of one Gram product"]
    publish.table("benchmarks.md", "glfit", header, ours)
    if with_peers:
        header = [f"{solver}: {what}" for solver in LADDERS for what in ("seconds", "worst gap")]
        publish.table("benchmarks.md", "peers", ["workload", *header], tightened)
        publish.table("benchmarks.md", "defaults", ["workload", *header], defaults)
    bars = {
        mine[0]: [mine[1:3], *zip(peers[1::2], peers[2::2], strict=True)]
        for mine, peers in zip(ours, publish.rows("benchmarks.md", "peers"), strict=True)
    }
    publish.figure(plot(bars), "peers.png")


def plot(bars):
    fig, ax = pyplot.subplots(figsize=(7.5, 4), layout="constrained")
    for k, solver in enumerate(["glfit", *LADDERS]):
        ax.plot([], [], "o", color=f"C{k}", label=solver)
        for row, cells in enumerate(bars.values()):
            seconds, gap = cells[k]
            if seconds != "-":
                late = seconds.startswith("over")
                face = "white" if not late and float(gap) > GAP else f"C{k}"
                place = float(seconds.removeprefix("over ")), row + 0.16 * (k - 1.5)
                ax.plot(*place, ">" if late else "o", color=f"C{k}", markerfacecolor=face)
    ax.set_yticks(range(len(bars)), list(bars))
    ax.set_yticks(np.arange(len(bars)) + 0.5, minor=True)
    ax.grid(axis="y", which="minor", color="#eeeeee")
    ax.set(
        xscale="log",
        xlabel="seconds for 100 λ at gap 1e-6 (arrow: ran out of time; hollow: gap not reached)",
    )
    ax.invert_yaxis()
    fig.legend(frameon=False, ncols=4, loc="outside upper center")
    return fig


if __name__ == "__main__":
    alone = sys.argv[1:] == ["glfit"]
    main(NAMES if alone else sys.argv[1:] or NAMES, with_peers=not alone)
