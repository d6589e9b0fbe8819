"""Finding the files of a folder in which each file adds a family, a penalty or a kind of term."""

import importlib
import pkgutil


def import_folder(package: str) -> None:
    """Import every module of a package, so that the classes in them register themselves."""
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")
