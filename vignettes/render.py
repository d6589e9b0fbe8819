"""Run the Python blocks of the README, vignettes and guides, and write their output under them.

Figures go to vignettes/figures/. With no arguments it renders every page.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot

HERE = Path(__file__).resolve().parent
GUIDES = [
    HERE.parent / "docs" / name
    for name in ("weights.md", "scikit-learn.md", "monotone.md", "robust.md")
]
PAGES = [HERE.parent / "README.md", *sorted(HERE.glob("*.md")), *GUIDES]
BLOCK = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?(?:\n!\[[^\n]*\n)*", re.DOTALL)


def render(page, figures):
    """The page's text with fresh output."""
    names, count = {"__name__": "vignette"}, 0
    link = Path(os.path.relpath(HERE / "figures", page.parent)).as_posix()

    def run(match):
        nonlocal count
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[2], str(page), "exec"), names)
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        text = match[1] + (f"\n```text\n{lines}```\n" if lines else "")
        for number in pyplot.get_fignums():
            count += 1
            name = f"{page.stem.lower()}-{count}.png"
            pyplot.figure(number).savefig(figures / name, dpi=100, metadata={"Software": None})
            text += f"\n![Figure {count}]({link}/{name})\n"
        pyplot.close("all")
        return text

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return BLOCK.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(render(page, HERE / "figures"), "utf-8")
