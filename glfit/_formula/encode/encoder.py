"""What a result asks of its front end, which is a formula or arrays."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Protocol

import pandas as pd

from glfit._data.frames import Frame
from glfit._data.kinds import Level
from glfit._data.rows import Table
from glfit._data.types import Floats, Index, Mask
from glfit._formula.encode.roles import Roles
from glfit._terms import Layout


class NewRows(NamedTuple):
    """Rows that were given to `predict`."""

    table: Table  # of the rows that can be predicted
    places: Index  # their positions
    labels: pd.Index  # of all rows
    unseen: Mapping[int, Floats] = {}  # by random effect: each row's squares on new levels
    lost: Mapping[str, Mask] = {}  # the other rows, by cause
    frame: Frame | None = None  # a formula's columns on the table's rows


class Encoder(Protocol):
    """What a result keeps of the front end."""

    text: str
    layout: Layout
    roles: Roles

    @property
    def response(self) -> str: ...

    @property
    def classes(self) -> list[Level] | None:
        """The labels of the response, if it has labels. Of two, the second is the event."""

    @property
    def has_offset(self) -> bool: ...

    def new_rows(
        self,
        data: Any,
        terms: Collection[int],
        unseen: str,
        offsets: Roles,
        pinned: Collection[int] = (),
    ) -> NewRows:
        """Rows to predict, with the columns of `terms` filled in.

        The `pinned` factors of a formula are not read, and are at their first level.
        """

    def new_response(self, data: Any, y: Any, index: pd.Index) -> tuple[Floats, dict[str, Mask]]:
        """Its numbers on new rows, and the rows that have none, by cause."""
