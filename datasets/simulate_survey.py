"""Write survey.csv, the simulated survey. The truth is in `mean_score`."""

from pathlib import Path

import numpy as np
import pandas as pd

REGIONS = {"east": 0.0, "islands": 3.0, "north": -2.0, "south": 1.5, "west": -0.5}
EDUCATION = {"primary": -1.5, "secondary": 0.0, "university": 1.5}
SIGMA = 4.0


def mean_score(frame):
    dip = -4 * np.exp(-(((frame["age"] - 48) / 14) ** 2))
    levels = frame["region"].map(REGIONS) + frame["education"].map(EDUCATION)
    return 60 + levels + dip + 2 * np.log(frame["income"] / 30)


def simulate(n=1200, seed=2012):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "region": rng.choice(list(REGIONS), n, p=[0.25, 0.08, 0.22, 0.25, 0.2]),
            "age": rng.integers(18, 86, n),
            "education": rng.choice(list(EDUCATION), n, p=[0.2, 0.5, 0.3]),
            "income": np.round(rng.lognormal(np.log(30), 0.5, n), 1),
            "household": 1 + rng.poisson(1.4, n),
            "commute": np.round(rng.gamma(3, 9, n)),
            "channel": rng.choice(["mail", "phone", "visit", "web"], n),
        }
    )
    frame["truth"] = mean_score(frame).round(3)
    frame.insert(0, "y", (frame["truth"] + SIGMA * rng.standard_normal(n)).round(1))
    return frame


if __name__ == "__main__":
    frame = simulate().drop(columns="truth")
    frame.to_csv(Path(__file__).with_name("survey.csv"), index=False)
