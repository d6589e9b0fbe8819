"""Writing a benchmark's tables and figures into the docs."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(page, name, header, rows):
    """Print a table, and put it between the page's `<!-- name -->` and `<!-- end -->`."""
    lines = [header, ["---"] * len(header), *rows]
    text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(text, flush=True)
    pattern = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    content = (DOCS / page).read_text("utf-8")
    (DOCS / page).write_text(re.sub(pattern, lambda _: text + "\n", content, count=1), "utf-8")


def rows(page, name):
    """The cells of a table that `table` has written, without its header."""
    text = (DOCS / page).read_text("utf-8").split(f"<!-- {name} -->\n")[1].split("<!-- end")[0]
    return [line[2:-2].split(" | ") for line in text.splitlines()[2:]]


def figure(fig, name):
    for ax in fig.axes:
        ax.spines[["top", "right"]].set_visible(False)
    fig.savefig(DOCS / "figures" / name, dpi=110, metadata={"Software": None})
