"""Seeded regression problems with a known truth, for the simulations."""

from typing import NamedTuple

import numpy as np

SIZE, RHO = 4, 0.3  # columns in a group; correlation between any two columns


class Scenario(NamedTuple):
    n: int
    groups: int
    active: int
    signal_to_noise: float


SCENARIOS = {
    "tall": Scenario(400, 20, 4, 1),
    "p just under n": Scenario(100, 23, 4, 3),
    "wide, sparse": Scenario(100, 125, 3, 3),
    "wide, dense": Scenario(80, 80, 8, 10),
    "pure noise": Scenario(80, 80, 0, 0),
}


class Draw(NamedTuple):
    """The noise has σ = 1, and the first `active` groups matter."""

    y: np.ndarray
    X: np.ndarray
    groups: np.ndarray
    beta: np.ndarray

    def error(self, params):
        """The expected squared error on a new row, noise included, for each row of `params`."""
        params = np.atleast_2d(params)
        return 1 + params[:, 0] ** 2 + _variance(params[:, 1:] - self.beta)


def _variance(beta):
    return (1 - RHO) * (beta**2).sum(axis=-1) + RHO * beta.sum(axis=-1) ** 2


def draw(scenario, seed):
    n, groups, active, ratio = scenario
    rng = np.random.default_rng(seed)
    X = np.sqrt(1 - RHO) * rng.standard_normal((n, groups * SIZE))
    X += np.sqrt(RHO) * rng.standard_normal((n, 1))
    beta = np.zeros(groups * SIZE)
    if active:
        beta[: active * SIZE] = rng.standard_normal(active * SIZE)
        beta *= np.sqrt(ratio / _variance(beta))
    return Draw(X @ beta + rng.standard_normal(n), X, np.arange(groups).repeat(SIZE), beta)
