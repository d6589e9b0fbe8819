"""Checks of arguments that several methods of a result share."""

from glfit._api import options as check
from glfit._report.inference import Inference
from glfit._runtime.errors import InputError, choose


def check_wish(name: str, value: object) -> bool | Inference:
    return value if isinstance(value, Inference) else check.flag(name, value)


def check_new_rows(data: object, unseen: str, offset: object, exposure: object = None) -> str:
    if data is None and (offset is not None or exposure is not None):
        name = "exposure" if offset is None else "offset"
        raise InputError(f"{name}= goes with new data. Pass data too.")
    return choose("unseen", unseen, ("error", "nan", "average"))
