"""Writing a benchmark's tables and figures into the docs."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"
NUMBER = re.compile(r"-|(over )?-?\d[\d,.e+-]*( ± [\d.]+)?")


def table(page, name, header, rows):
    """Print a table, and put it between the page's `<!-- name -->` and `<!-- end -->`."""
    numeric = (all(NUMBER.fullmatch(str(c)) for c in cells) for cells in zip(*rows, strict=True))
    lines = [header, ["---:" if right else "---" for right in numeric], *rows]
    text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(text, flush=True)
    pattern = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    content = (DOCS / page).read_text("utf-8")
    content, found = re.subn(pattern, lambda _: text + "\n", content, count=1)
    assert found, f"{page} has no place for the table {name!r}"
    (DOCS / page).write_text(content, "utf-8")


def rows(page, name):
    """The cells of a table that `table` has written, without its header."""
    text = (DOCS / page).read_text("utf-8").split(f"<!-- {name} -->\n")[1].split("<!-- end")[0]
    return [line[2:-2].split(" | ") for line in text.splitlines()[2:]]


def timing(outcome, cap):
    """The two cells of a run: its seconds and its accuracy. None stands for a run past the cap."""
    return [f"over {cap}", "-"] if outcome is None else [f"{outcome[0]:.3g}", f"{outcome[1]:.0e}"]


def figure(fig, name):
    for ax in fig.axes:
        ax.spines[["top", "right"]].set_visible(False)
    fig.savefig(DOCS / "figures" / name, dpi=110, metadata={"Software": None})
