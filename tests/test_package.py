"""The package as a whole: its imports, and the examples in its documents."""

import ast
import re
import runpy
import subprocess
import sys
from dataclasses import fields
from graphlib import TopologicalSorter
from inspect import getdoc, isabstract
from pathlib import Path

import pytest

import glfit
from glfit._families import Family
from glfit._families.links import Link
from glfit._penalties import Penalty
from glfit._terms import Term

ROOT = Path(__file__).resolve().parent.parent
RENDER = runpy.run_path(str(ROOT / "vignettes" / "render.py"))
PACKAGE = Path(glfit.__file__).parent
LAYERS = """_runtime _data _linalg _penalties _families _terms _formula _design _losses _solvers
_fitting _inference _evaluation _export _storage _report _api""".split()  # noqa: SIM905


def nodes(files):
    return [(file, node) for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]


def test_import_is_light():
    heavy = "{'matplotlib', 'statsmodels.api', 'sklearn', 'dask'}"
    script = f"import sys, glfit; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def imports():
    """By module: ours that it imports, also inside functions and for type checking."""
    files = {
        ".".join(f.relative_to(PACKAGE.parent).with_suffix("").parts): f
        for f in PACKAGE.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): file for name, file in files.items()}
    graph = {name: set() for name in files}
    for name, file in files.items():
        for _, node in nodes([file]):
            if isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {each if each in files else node.module for each in inner} & {*files}
    return graph


def test_imports_flow_one_way():
    graph = imports()
    TopologicalSorter(graph).prepare()  # which raises on a cycle
    top = {name.split(".")[1] for name in graph if "." in name}
    assert top == {*LAYERS, "datasets", "sklearn"}
    rank = {f"glfit.{name}": k for k, name in enumerate(LAYERS)}
    folders = {name: rank.get(".".join(name.split(".")[:2]), len(LAYERS)) for name in graph}
    assert [(a, b) for a in graph for b in graph[a] if folders[b] > folders[a]] == []
    numeric = [a for a in graph if a.split(".")[:2][-1] in ("_design", "_losses", "_solvers")]
    assert [(a, b) for a in numeric for b in graph[a] if "._formula" in b] == []


@pytest.mark.parametrize("folder", ["_families", "_penalties", "_terms"])
def test_no_code_asks_which_kind_it_has(folder):
    """Outside the folder nothing imports a kind, compares with its name or reads its fields."""
    base = {"_families": Family, "_penalties": Penalty, "_terms": Term}[folder]
    kinds = [kind for kind in descendants(base) if kind.__module__.startswith("glfit")]
    kinds = [kind for kind in kinds if not isabstract(kind)]  # those are interfaces
    assert kinds
    words = {getattr(kind, "kind" if base is Term else "name", kind.__name__) for kind in kinds}
    words |= {link().name for kind in kinds for link in getattr(kind, "links", ())}
    words |= {name for kind in kinds for name in getattr(kind, "functions", ())}
    names = {kind.__name__ for kind in [*kinds, *descendants(Link)]} - {"Inverse"}
    own = {f.name for kind in kinds for f in fields(kind)} - {f.name for f in fields(base)}
    faults = []
    for file, node in nodes(set(PACKAGE.rglob("*.py")) - set((PACKAGE / folder).glob("*.py"))):
        if isinstance(node, ast.ImportFrom):
            asks = f"glfit.{folder}" in node.module and names & {n.name for n in node.names}
        elif isinstance(node, ast.Compare | ast.Match):
            asks = words & {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}
        else:
            named = isinstance(node, ast.Attribute) and node.attr in own | words - {"log"}
            asks = named and ast.unparse(node.value).endswith(("family", "penalty", "term"))
        faults += [f"{file.name}: {ast.unparse(node)}"] if asks else []
    assert faults == []


def descendants(kind):
    return [own for child in kind.__subclasses__() for own in (child, *descendants(child))]


def test_reports_and_inference_read_no_private_fields():
    files = [*(PACKAGE / "_report").glob("*.py"), *(PACKAGE / "_inference").glob("*.py")]
    private = [
        f"{file.name}: {ast.unparse(node)}"
        for file, node in nodes(file for file in files if "statsmodels" not in file.name)
        if isinstance(node, ast.Attribute) and re.match("_(?!replace|fields)[a-z]", node.attr)
    ]
    assert [text for text in private if not re.fullmatch(r"\S+ self\.\w+", text)] == []


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    classes = (glfit.GroupLasso, glfit.GroupLassoResults)
    names = [*glfit.__all__, *(name for kind in classes for name in dir(kind) if name[0] != "_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_everything_public_has_a_docstring():
    """The API pages would leave out, without a warning, a member that has none."""
    public = {name: getattr(glfit, name) for name in glfit.__all__}
    for name, kind in list(public.items()):
        if isinstance(kind, type) and not issubclass(kind, Exception):
            public |= {f"{name}.{own}": getattr(kind, own) for own in dir(kind) if own[0] != "_"}
    assert [name for name, thing in public.items() if not getdoc(thing)] == []


def test_the_manual_mentions_only_attributes_that_exist():
    owners = {"res": glfit.GroupLassoResults, "model": glfit.GroupLasso}
    owners |= {name: getattr(glfit, name) for name in glfit.__all__ if name != "glfit"}
    mentions = [
        (page.name, *found)
        for page in [*RENDER["PAGES"], *(ROOT / "docs").glob("*.md")]
        for found in re.findall(rf"`({'|'.join(owners)})\.(\w+)", page.read_text("utf-8"))
    ]
    assert mentions
    assert [own for own in mentions if not hasattr(owners[own[1]], own[2])] == []


@pytest.mark.parametrize("page", RENDER["PAGES"], ids=lambda page: page.name)
@pytest.mark.sweep(4)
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

    assert users("formulaic") == ["from_formulaic.py"] and users("dask|distributed") == ["lazy.py"]
    assert set(users("matplotlib")) <= {f.name for f in (PACKAGE / "_report").glob("*.py")} | {
        "plots.py"
    }
