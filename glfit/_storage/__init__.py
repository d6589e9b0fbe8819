"""The stored model: a ZIP archive of one JSON document and .npy arrays. No pickle, and no rows.

`archive` packs a document and reads its fields with checks. `version2`, `formulas` and `findings`
name every key of the present format, so a rename inside the package cannot change it. `version1`
turns the older document into the present one.

To add a field, write it in `version2.write` and read it there with a default for older files. To
change a field's meaning, raise VERSION and add an upgrade from the version before.
"""

from collections.abc import Callable, Mapping
from typing import Any

from glfit._fitting.fit import Fit
from glfit._inference.findings import Findings
from glfit._runtime.errors import GlfitError, InputError
from glfit._storage import archive, files, version1, version2
from glfit._storage.archive import Damaged, Field
from glfit._storage.stored_findings import read_findings, write_findings

FORMAT, VERSION = "glfit", 3
# Each gives the next version. Version 3 has only added fields, which older readers must not skip.
UPGRADES: dict[int, Callable[[Any], Any]] = {1: version1.upgraded, 2: dict}


def save(file: Any, fit: Fit, findings: Findings) -> None:
    document = {"format": FORMAT, "version": VERSION} | version2.write(fit)
    document["findings"] = write_findings(fit, findings)
    files.write_bytes(file, archive.packed(document))


def load(file: Any, context: Mapping[str, Any], trusted: bool) -> tuple[Fit, Findings]:
    label, content = files.label(file), files.read_bytes(file)
    try:
        opened = archive.Archive(content, label, trusted)
        document = opened.document()
        Field(document, opened)["format"].choice([FORMAT])
        if (version := Field(document, opened)["version"].whole(1)) > VERSION:
            raise InputError(
                f"{label} has format version {version}, from a newer glfit; this one reads up to "
                f"version {VERSION}. Upgrade glfit."
            )
        for older in range(version, VERSION):
            document = UPGRADES[older](document)
        fit = version2.read(Field(document, opened), context, trusted)
        return fit, read_findings(Field(document, opened).get("findings"), fit)
    except GlfitError:
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy each have several of their own
        reason = f" ({error})" if isinstance(error, Damaged) else ""
        raise InputError(
            f"{label} is not a glfit model, or is damaged or cut short{reason}. Save the model "
            "again."
        ) from None
