"""Format version 1, of release 0.1, read as the document of version 2. Never change its keys.

Nothing is checked here: a missing key fails, and the reader of version 2 checks the rest. The
formula is marked as being in dialect 1, and stays so when the model is saved again.
"""

from glfit._storage.archive import Document

_STATE_KEYS = {
    "value": "summary",
    "alpha": "centers",
    "norms2": "squared_norms",
    "values": "curves",
}


def upgraded(old: Document) -> Document:
    name, link, shape = old["family"]
    scale, source, df = old["noise"]
    return {
        "formula": None if old["formula"] is None else _formula(old["formula"]),
        "arrays": None if old["arrays"] is None else _arrays(old["arrays"]),
        "names": old["names"],
        "family": {"name": name, "link": link, "parameter": shape},
        "options": {key: old[key] for key in ("standardize", "adaptive", "tol")},
        "penalty": {"name": "group_lasso", "parameters": {"ridge": old["ridge"]}},
        "rows": {
            "used": old["nobs"],
            "missing": old["n_missing"],
            "weightless": old["n_weightless"],
        },
        "null_model": {"has_constant": old["has_constant"], "deviance": old["null_deviance"]},
        "dispersion": {"value": scale, "source": source, "df": df},
        "notes": old["remarks"],
        "terms": {"free": old["free"], "rank": old["ranks"], "left_out": 0},
        "groups": {
            "size": old["sizes"],
            "term": old["group_term"],
            "role": old["curved"],
            "duplicate_of": old["first"],
        },
        "basis": {
            "to_columns": _sparse(old["to_raw"]),
            "shift": old["y_shift"],
            "gram_blocks": _sparse(old["own"]),
        },
        "path": _path(old["path"]),
        "criteria": [{"name": key, "values": values} for key, values in old["computed"].items()],
        "fit": _path(old["fit"]),
        "chosen_by": old["how"],
    }


def _sparse(old: Document) -> Document:
    return dict(zip(("data", "indices", "indptr", "shape"), old["@sparse"], strict=True))


def _path(old: Document) -> Document:
    same = ("theta", "deviance", "pearson", "gap", "separates", "diverged")
    renamed = {
        "lambda": "lam",
        "group_dof": "shares",
        "dispersion": "scale",
        "log_likelihood": "llf",
    }
    return {key: old[key] for key in same} | {new: old[key] for new, key in renamed.items()}


def _arrays(old: Document) -> Document:
    return {key: old[key] for key in ("response", "labels", "intercept", "classes")} | {
        "groups": [{"name": name, "columns": members} for name, members in old["members"].items()],
        "sparse": old["is_sparse"],
        "offset": old["has_offset"],
    }


def _formula(old: Document) -> Document:
    return {key: old[key] for key in ("text", "intercept", "weights", "offset")} | {
        "dialect": 1,
        "columns": [{"name": name, "holds": kind} for name, kind in old["kinds"].items()],
        "factors": [_factor(factor) for factor in old["factors"]],
        "terms": [
            {"name": name, "products": parts, "free": free} for name, parts, free in old["terms"]
        ],
        "offset_factors": old["offsets"],
        "all_levels_without_intercept": old["invariant"],
    }


def _factor(old: Document) -> Document:
    entry = {key: old[key] for key in ("suffixes", "rowwise")}
    entry["term_kind"] = {True: "smooth", False: None}[old["smooth"]]
    if old["levels"] is not None:
        coding = _sparse(old["coding"])
        entry["levels"] = {"values": old["levels"], "shares": old["shares"], "coding": coding}
    if "code" not in old:
        (entry["column"],) = old["columns"]
        return entry
    code = {
        "code": old["code"],
        "columns": old["columns"],
        "captured": [{"name": name} | _value(value) for name, value in old["captured"].items()],
        "states": [
            {"call": call} | {_STATE_KEYS.get(key, key): value for key, value in state.items()}
            for call, state in old["states"]
        ],
    }
    return entry | {"expression": code}


def _value(old: list | None) -> Document:
    if old is None:
        return {"type": "context"}
    kind, value = old
    if kind == "module":
        return {"type": kind, "module": value}
    if kind == "plain":
        return {"type": "array" if isinstance(value, dict) else kind, "value": value}
    if kind != "dict":
        return {"type": kind, "items": [_value(item) for item in value]}
    pairs = [pair for _, pair in value]
    return {
        "type": kind,
        "keys": [_value(k) for k, _ in pairs],
        "items": [_value(v) for _, v in pairs],
    }
