"""Make the site's navigation from the README's table of pages, and the README its first page."""

import re
import shutil

ROW = re.compile(r"^\| (\w[^|]*) \| (.*\]\(.*) \|$", re.MULTILINE)
LINK = re.compile(r"\]\(([\w/-]+)\.md\)")


def toctree(pages, caption=""):
    options = [":hidden:", ":glob:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def add_navigation(app, name, source):
    if name == app.config.root_doc:
        for section, links in ROW.findall(source[0].split("\n## Documentation\n")[1]):
            source[0] += toctree(LINK.findall(links), section)
        source[0] += toctree(["docs/api/*"], "API")
    elif name == "docs/datasets":
        source[0] += toctree(["/datasets/*"])


def write_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", write_index)
