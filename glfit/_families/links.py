"""Links between the mean μ and the linear predictor η."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from scipy import special

from glfit._data.types import Floats

LARGEST_EXPONENT = 300  # exp of twice this is still finite


class Writer(Protocol):
    """Writes SQL. Each argument and result can stand as an operand."""

    def real(self, text: str) -> str: ...

    def exp(self, x: str) -> str: ...

    def expm1(self, x: str) -> str: ...

    def expit(self, x: str) -> str: ...

    def normal_cdf(self, x: str) -> str: ...

    def extreme(self, sign: str, values: Sequence[str]) -> str: ...


class Link(ABC):
    """A monotone map from the mean to η."""

    statsmodels: ClassVar[str]  # the name of its class there
    widest_offset: ClassVar[float] = np.inf  # a wider range of offsets was not meant on this scale

    @property
    def name(self) -> str:
        return self.statsmodels.lower()

    @abstractmethod
    def predictor(self, mean: Any) -> Any:
        """Of one mean, or of an array."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """NaN where η has no mean."""

    @abstractmethod
    def sql(self, eta: str, sql: Writer) -> str:
        """`mean` in SQL."""

    def unit(self, mean: float) -> float:
        """What makes a change in η free of the response's units, near this mean."""
        return 1.0


class Identity(Link):
    """η = μ."""

    statsmodels = "Identity"

    def predictor(self, mean: Any) -> Any:
        return mean

    def mean(self, eta: Floats) -> Floats:
        return eta

    def sql(self, eta: str, sql: Writer) -> str:
        return eta


class Log(Link):
    """η = log μ."""

    statsmodels, widest_offset = "Log", 100

    def predictor(self, mean: Any) -> Any:
        return np.log(mean)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def sql(self, eta: str, sql: Writer) -> str:
        return sql.exp(eta)


class Inverse(Link):
    """η = 1/μ."""

    statsmodels = "InversePower"

    def predictor(self, mean: Any) -> Any:
        return 1 / mean

    def mean(self, eta: Floats) -> Floats:
        return 1 / np.where(eta > 0, eta, np.nan)

    def sql(self, eta: str, sql: Writer) -> str:
        return sql.real(f"CASE WHEN {eta} > 0 THEN 1 / {eta} END")

    def unit(self, mean: float) -> float:
        return mean


class LogChance(NamedTuple):
    """The log of an outcome's probability, the size of its slope in η, and minus its curvature."""

    value: Floats
    slope: Floats
    curvature: Floats


class ProbabilityLink(Link):
    """A link for probabilities. It works in logs, where neither tail rounds to 0 or 1."""

    @abstractmethod
    def event(self, eta: Floats) -> LogChance: ...

    def non_event(self, eta: Floats) -> LogChance:
        return self.event(-eta)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(self.event(eta).value)


class Logit(ProbabilityLink):
    """η = log(μ / (1 - μ))."""

    statsmodels = "Logit"

    def predictor(self, mean: Any) -> Any:
        return special.logit(mean)

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def sql(self, eta: str, sql: Writer) -> str:
        return sql.expit(eta)

    def event(self, eta: Floats) -> LogChance:
        rest = special.expit(-eta)
        return LogChance(special.log_expit(eta), rest, rest * special.expit(eta))


class Probit(ProbabilityLink):
    """η is the normal quantile of μ."""

    statsmodels = "Probit"

    def predictor(self, mean: Any) -> Any:
        return special.ndtri(mean)

    def sql(self, eta: str, sql: Writer) -> str:
        return sql.normal_cdf(eta)

    def event(self, eta: Floats) -> LogChance:
        mills = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
        return LogChance(special.log_ndtr(eta), mills, mills * (mills + eta))


class CLogLog(ProbabilityLink):
    """η = log(-log(1 - μ))."""

    statsmodels = "CLogLog"

    def predictor(self, mean: Any) -> Any:
        return np.log(-np.log1p(-mean))

    def sql(self, eta: str, sql: Writer) -> str:
        return sql.real("-" + sql.expm1(f"(-{sql.exp(eta)})"))

    def event(self, eta: Floats) -> LogChance:
        rate = self.non_event(eta).slope
        slope = 1 / special.exprel(rate)
        return LogChance(np.log(-np.expm1(-rate)), slope, slope * np.maximum(slope + rate - 1, 0))

    def non_event(self, eta: Floats) -> LogChance:
        rate = np.exp(np.clip(eta, -LARGEST_EXPONENT, LARGEST_EXPONENT))
        return LogChance(-rate, rate, rate)


class LogLog(ProbabilityLink):
    """The mirror image of `CLogLog`."""

    statsmodels = "LogLog"

    def predictor(self, mean: Any) -> Any:
        return -np.log(-np.log(mean))

    def sql(self, eta: str, sql: Writer) -> str:
        return sql.exp("(-" + sql.exp(f"(-{eta})") + ")")

    def event(self, eta: Floats) -> LogChance:
        return CLogLog().non_event(-eta)

    def non_event(self, eta: Floats) -> LogChance:
        return CLogLog().event(-eta)
