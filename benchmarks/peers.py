"""glfit against adelie, skglm and celer, which this installs under build/. Needs a POSIX system.

python benchmarks/peers.py [workload ...]      # all of them updates the docs
"""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import publish
import workloads
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

HERE = Path(__file__).parent
GAP = 1e-6
CAP, LOGISTIC_CAP = 40, 150  # seconds
ENVIRONMENTS = {"adelie": ["adelie"], "skglm": ["skglm", "celer"]}  # adelie needs numpy < 2
# Tolerances to try after the default, until the gap is reached.
LADDERS = {"adelie": [1e-12, 1e-14, 1e-16], "skglm": [1e-6, 1e-8], "celer": [5e-7, 1e-8]}
NAMES = [*workloads.SHAPES, "Tecator", "logistic tall", "logistic wide"]


def python_for(solver):
    if solver == "glfit":
        return sys.executable
    home = "adelie" if solver == "adelie" else "skglm"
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
            for pool in ("OPENBLAS", "OMP", "NUMBA", "MKL") if threads else ():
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

    def cell(self, outcome):
        return f"over {self.cap}" if outcome is None else f"{outcome[0]:.3g} ({outcome[1]:.0e})"


def main(names):
    ours, theirs, bars = [], [], {}
    for name in names:
        print(name, file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            work = Workload(name, folder)
            X, y, *_ = work.data
            mine, floor = work.run("glfit", GAP), "-"
            if not work.logistic:
                with threadpool_limits(1):
                    least = min(workloads.floor_seconds(X, y, work.coefs) for _ in range(3))
                floor = f"{mine[0] / least:.2f}"
            threaded = work.run("glfit", GAP, threads=0)
            solvers = ["adelie"] if work.logistic else list(LADDERS)
            peers = {solver: (work.run(solver, 0), work.at_gap(solver)) for solver in solvers}
            # A looser tolerance that ran out of time says the same of this one.
            timed_out = work.known.get(("adelie", 1e-12, 1), 1) is None
            tight = None if timed_out else work.run("adelie", 1e-14)
        ratio = f"under {mine[0] / work.cap:.2f}" if tight is None else f"{mine[0] / tight[0]:.2f}"
        shape = f"{X.shape[0]:,} × {X.shape[1]:,}"
        ours.append(
            [name, shape, work.cell(mine), f"{threaded[0]:.3g}", floor, work.cell(tight), ratio]
        )
        cells = [work.cell(outcome) for pair in peers.values() for outcome in pair]
        theirs.append([name, *cells, *["-"] * (6 - len(cells))])
        bars[name] = {"glfit": mine} | {solver: pair[1] for solver, pair in peers.items()}, work.cap
        print(ours[-1], theirs[-1], file=sys.stderr)
    if names == NAMES:
        header = [
            "workload",
            "n × p",
            "glfit",
            "glfit, default threads",
            "÷ floor",
            "adelie, tol 1e-14",
            "÷ that",
        ]
        publish.table("benchmarks.md", "glfit", header, ours)
        header = [f"{solver}, {how}" for solver in LADDERS for how in ("default", "gap 1e-6")]
        publish.table("benchmarks.md", "peers", ["workload", *header], theirs)
        publish.figure(plot(bars), "peers.png")


def plot(bars):
    fig, ax = pyplot.subplots(figsize=(7.5, 4), layout="constrained")
    for k, solver in enumerate(["glfit", *LADDERS]):
        ax.plot([], [], "o", color=f"C{k}", label=solver)
        for row, (outcomes, cap) in enumerate(bars.values()):
            if solver in outcomes:
                seconds, gap = outcomes[solver] or (cap, 0)
                marker, face = (
                    ">" if outcomes[solver] is None else "o",
                    "white" if gap > GAP else f"C{k}",
                )
                ax.plot(
                    seconds, row + 0.16 * (k - 1.5), marker, color=f"C{k}", markerfacecolor=face
                )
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
    main(sys.argv[1:] or NAMES)
