"""`pairs(...)`: its columns, whose main effects only the rows can decide, and its options."""

import math
import re
from dataclasses import dataclass, field

from glfit._formula.evaluate.expression import Expression, Variable
from glfit._formula.evaluate.syntax import ParsedCode, as_code
from glfit._runtime.errors import InputError
from glfit._terms import RANK_KNOTS

MOST_VARIABLES = 500
ALL_KNOTS, FEWEST_KNOTS = 3_000, 8  # of all variables together, and of each
_OPTION = re.compile(r"\s*([\w.]+)\s*=(?!=)\s*(.*?)\s*")


class Paired(Variable):
    """A column of `pairs()`."""

    __slots__ = ()

    def decided(self, values: int, variables: int) -> Variable | Expression:
        """A number with over two `values` gets a smooth on its ranks. Labels have none."""
        if values <= 2:
            return Variable(self.name)
        knots = min(values, RANK_KNOTS, max(ALL_KNOTS // variables, FEWEST_KNOTS))
        option = f", k={knots}" * (knots != RANK_KNOTS)
        code = f"s({as_code(self.name)}, bs='rank'{option})"
        return Expression(ParsedCode(code, {self.name: None}), {})


@dataclass
class Search:
    """What the formula says of the search."""

    most: float = math.inf
    forbidden: set[frozenset[str]] = field(default_factory=set)  # by the names of their columns
    unnamed: set[str] = field(default_factory=set)  # the columns that only . has brought in

    def without_options(self, arguments: list[str]) -> list[str]:
        """The arguments that are variables. The others are noted."""
        options = [found for found in map(_OPTION.fullmatch, arguments) if found]
        if len(options) > 1 or any(o[1] != "max" or not o[2].isdecimal() for o in options):
            raise InputError(
                "The only option of pairs() is max=, a whole number, as in pairs(., max=10)."
            )
        self.most = int(options[0][2]) if options else math.inf
        return [argument for argument in arguments if not _OPTION.fullmatch(argument)]
