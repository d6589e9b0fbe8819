"""Additive test functions with null, linear and curved terms."""

import numpy as np
import pandas as pd

CURVES = {
    "Gu and Wahba": [
        lambda x: 2 * np.sin(np.pi * x),
        lambda x: np.exp(2 * x),
        lambda x: 0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10,
        lambda x: 3 * x,
    ],
    "gentle": [
        lambda x: 2 * x,
        lambda x: -1.5 * x,
        lambda x: np.sin(2 * np.pi * x),
        lambda x: 6 * (x - 0.5) ** 2,
    ],
    "sharp": [
        lambda x: 2 * x,
        lambda x: np.sin(4 * np.pi * x),
        lambda x: 2 * np.exp(-60 * (x - 0.4) ** 2),
        lambda x: 3 * np.abs(x - 0.6),
    ],
}
SIGMA = {"Gu and Wahba": 2, "gentle": 1, "sharp": 0.5}
NAMES = [f"x{k}" for k in range(8)]  # the last four have no effect


def draw(name, n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(size=(n, len(NAMES))), columns=NAMES)
    frame["truth"] = sum(curve(frame[x]) for curve, x in zip(CURVES[name], NAMES, strict=False))
    return frame.assign(y=frame["truth"] + SIGMA[name] * rng.standard_normal(n))
