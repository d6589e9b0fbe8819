"""Write a page in docs/api/ for each public name, and link the manual's mentions of them."""

import inspect
import re
import shutil

from docutils import nodes
from sphinx import addnodes

import glfit
import glfit.sklearn

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (glfit, glfit.sklearn)
    for name in module.__all__
}
# Only glfit makes these, so their constructors are not shown.
RETURNED = {
    "glfit.Evaluation",
    "glfit.GroupLassoResults",
    "glfit.Inference",
    "glfit.Prediction",
    "glfit.Summary",
}
# Inherited from scikit-learn, whose own manual explains them.
METADATA_ROUTING = re.compile(r"get_metadata_routing|set_\w+_request")
# What the manual's examples call their objects.
VARIABLES = {"res": "glfit.GroupLassoResults", "model": "glfit.GroupLasso"}


def page(path, thing):
    module, name = path.rsplit(".", 1)
    lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", ""]
    if inspect.ismodule(thing):
        lines += [f".. automodule:: {path}", "   :members:"]
    elif inspect.isfunction(thing):
        lines += [f".. autofunction:: {name}"]
    elif issubclass(thing, BaseException):
        lines += [f".. autoexception:: {name}()"]
    else:
        lines += [f".. autoclass:: {name}{'()' * (path in RETURNED)}", "   :inherited-members:"]
        lines += ["   :members:"]
    return "\n".join([*lines, ""])


def write_pages(app):
    folder = app.srcdir / "docs" / "api"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for path, thing in PUBLIC.items():
        (folder / f"{path}.rst").write_text(page(path, thing), "utf-8")


def is_routing(app, kind, name, *_):
    return True if METADATA_ROUTING.fullmatch(name) else None


def as_plain_text(app, env, node, text):
    """scikit-learn's docstrings refer to sections of its own manual, which is not fetched."""
    return text if node["refdomain"] == "std" and ".sklearn." in node["refdoc"] else None


def target(code):
    """The API entry that code such as ``res.predict(new)`` begins with, if it is only that."""
    match = re.fullmatch(r"(\w+)((?:\.\w+)*)(\(.*\))?", code)
    if match is None:
        return None
    first, rest, call = match.groups()
    if first in VARIABLES:
        return VARIABLES[first] + rest if rest else None
    if first == "glfit" and rest:
        return first + rest
    known = [path for path in PUBLIC if path.endswith(f".{first}")]
    return known[0] + rest if known and (first[0].isupper() or rest or call) else None


def link_mentions(app, doctree):
    if app.env.docname.startswith("docs/api/"):
        return
    for literal in list(doctree.findall(nodes.literal)):
        path = target(literal.astext())
        if path and isinstance(literal.parent, nodes.paragraph):
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=path)
            literal.replace_self(link)
            link += literal


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-skip-member", is_routing)
    app.connect("missing-reference", as_plain_text)
    app.connect("doctree-read", link_mentions)
