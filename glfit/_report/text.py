"""The summary as plain text, within 80 columns."""

import pandas as pd

from glfit._report.formats import DIGITS, Cells, cells, header_lines, visible
from glfit._report.wrapping import WIDTH, hanging, width_of

__all__ = ["as_text", "visible"]

GAP = 2  # between columns


def _aligned(table: Cells, gap: int) -> list[str]:
    widths, lines = table.widths, []
    for row in [table.heads, *table.rows]:
        pads = [" " * (width - width_of(text)) for text, width in zip(row, widths, strict=True)]
        placed = zip(row, pads, table.numeric, strict=True)
        lines.append((" " * gap).join(pad + t if right else t + pad for t, pad, right in placed))
    return lines


def _named_rows(table: Cells, gap: int) -> list[list[str]]:
    """The lines of each row. A name may use the blank before its numbers, or else a line above."""
    names = [row[0] for row in [table.heads, *table.rows]]
    numbers = _aligned(table.take(range(1, len(table.heads))), gap)
    end = min(WIDTH, max(map(width_of, names)) + GAP + width_of(numbers[0]))
    rows = []
    for name, line in zip(names, numbers, strict=True):
        start, line = end - width_of(line.lstrip()), line.strip()
        if (blank := start - width_of(name)) >= gap:
            rows.append([(name + " " * blank + line).rstrip()])
        else:
            rows.append([*hanging("", name, [name]), *hanging(" " * max(start, 0), line, [line])])
    return rows


def _panels(table: Cells, gap: int) -> list[str]:
    lines = []
    for panel in table.panels(WIDTH):
        lines += ["", *(line for row in _named_rows(panel, gap) for line in row)]
    return lines[1:]


def _grid(table: pd.DataFrame, names: list[str]) -> list[str]:
    """Narrower gaps, and then a digit less, if that keeps more names beside their numbers."""
    grid = cells(table)
    if grid.numeric[0]:  # the path, whose last column is words
        numbers = _aligned(grid.take(range(len(grid.heads) - 1)), GAP)
        pairs = zip(numbers, [grid.heads, *grid.rows], strict=True)
        return [line for lead, row in pairs for line in hanging(lead + " " * GAP, row[-1], names)]
    roomy = _panels(grid, GAP)
    if len(roomy) == len(table) + 1:
        return roomy
    return min(roomy, _panels(grid, 1), _panels(cells(table, DIGITS - 1), 1), key=len)


def as_text(tables: list[pd.DataFrame], notes: list[str], names: list[str]) -> str:
    header = header_lines(tables[0])
    first_figure = [*(name for name, _ in header), "DOF"].index("DOF")
    lines = [tables[0].attrs["title"], "=" * WIDTH]
    indent = max(len(name) + 2 for name, _ in header[:first_figure])
    for name, text in header[:first_figure]:
        lines += hanging(f"{name}:".ljust(indent), text, names)
    if figures := [f"{name}: {text}" for name, text in header[first_figure:]]:
        half = len(figures) if len("   ".join(figures)) <= WIDTH else -(-len(figures) // 2)
        lines += ["", *("   ".join(side) for side in (figures[:half], figures[half:]) if side)]
    for table in tables[1:]:
        lines += ["", table.attrs["title"], "-" * WIDTH]
        lines += _grid(table, names) if len(table) else ["(none)"]
        lines += hanging("", table.attrs["cut"]) if table.attrs["cut"] else []
    lines += ["", "Notes", "-" * WIDTH] * bool(notes)
    for k, note in enumerate(notes):
        lines += hanging(f"[{k + 1}] ".ljust(len(f"[{len(notes)}] ")), visible(note), names)
    return "\n".join(lines)
