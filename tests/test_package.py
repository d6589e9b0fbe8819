"""The package as a whole: its imports, and the examples in its documents."""

import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import glfit

ROOT = Path(__file__).resolve().parent.parent
RENDER = runpy.run_path(str(ROOT / "vignettes" / "render.py"))
LAYERS = [
    "_errors",
    "_data",
    "_formula",
    "_design",
    "_engine",
    "_risk",
    "_results",
    "_storage",
    "_report",
]


def test_import_is_light():
    heavy = "{'matplotlib', 'statsmodels.api', 'sklearn', 'dask'}"
    script = f"import sys, glfit; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_flow_one_way(layer):
    allowed = {f"glfit.{name}" for name in LAYERS[: LAYERS.index(layer) + 1]}
    if layer in ("_design", "_engine", "_risk"):
        allowed.remove("glfit._formula")
    for file in (Path(glfit.__file__).parent / layer).glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None) or node.names[0].name
                top = module.split(".")[0]
                assert top != "glfit" or ".".join(module.split(".")[:2]) in allowed, file
                assert {"formulaic": "_formula", "matplotlib": "_report"}.get(
                    top, layer
                ) == layer, file


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    classes = (glfit.GroupLasso, glfit.GroupLassoResults)
    names = [*glfit.__all__, *(name for kind in classes for name in dir(kind) if name[0] != "_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.parametrize("page", RENDER["PAGES"], ids=lambda page: page.name)
def test_documents_run_and_show_their_real_output(page, tmp_path):
    def numbers(text):
        return [float(x) for x in re.findall(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]?\d+)?", text)]

    fresh = RENDER["render"](page, tmp_path)
    assert numbers(fresh) == pytest.approx(numbers(page.read_text("utf-8")), rel=0.02, abs=0.011)
    assert all((ROOT / "vignettes" / "figures" / file.name).exists() for file in tmp_path.iterdir())


def test_formulaic_and_dask_each_have_one_user():
    def users(name):
        files = Path(glfit.__file__).parent.rglob("*.py")
        pattern = rf"^\s*(from|import) ({name})\b"
        return [f.name for f in files if re.search(pattern, f.read_text("utf-8"), re.MULTILINE)]

    assert users("formulaic") == ["bases.py"] and users("dask|distributed") == ["lazy.py"]
