"""The summary as HTML, LaTeX and CSV. In each, users' text stays text."""

import csv
import html
import io
import re
import unicodedata

import pandas as pd

from glfit._report.formats import INDENT, Cells, cells, header_lines, visible
from glfit._report.wrapping import fitting, width_of, words

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\ensuremath{\sim}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",  # after \\ these two would be read as its options
    "*": "{*}",
    "-": "-{}",
}
_ONE_WORD = re.compile(r"[(]?[\w.,;']{0,24}[):.,;]*|\W", re.ASCII)  # which no browser would break
_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"  # which plain LaTeX can set
# The characters that fit the line of a standard article, by size of type.
LATEX_SIZES = {r"\small": 72, r"\footnotesize": 80, r"\scriptsize": 86}
LATEX_LINE = LATEX_SIZES[r"\small"]
_NEW_ROW = r" \tabularnewline "
LATEX_LINES = 40  # in one tabular, which cannot break across pages


def _html(text: str) -> str:
    # The span keeps a notebook's MathJax from reading $x$ as mathematics.
    safe, ignored = html.escape(text), '<span class="tex2jax_ignore mathjax_ignore">{}</span>'
    return ignored.format(safe) if "$" in text or "\\" in text else safe


def _html_prose(text: str, names: list[str]) -> str:
    """A browser breaks an inline block only if it is wider than the whole line."""
    block = '<span style="display:inline-block;overflow-wrap:anywhere">{}</span>'
    out = []
    for word in words(text, names):
        bare = word.rstrip()
        plain = _ONE_WORD.fullmatch(bare)
        out.append((_html(bare) if plain else block.format(_html(bare))) + word[len(bare) :])
    return "".join(out)


def _html_table(title: str, rows: list[str]) -> list[str]:
    """It scrolls sideways on a narrow screen, and the text around it stays in place."""
    caption = f'<caption style="text-align:left;font-weight:bold">{_html(title)}</caption>'
    lines = [f"<tr>{row}</tr>" for row in rows]
    return [f'<div style="overflow-x:auto"><table>{caption}', *lines, "</table></div>"]


def as_html(tables: list[pd.DataFrame], notes: list[str], names: list[str]) -> str:
    def cell(tag: str, text: str, right: bool = False) -> str:
        look = f"text-align:{'right' if right else 'left'};white-space:nowrap"
        look += ";padding-left:1.6em" * text.startswith(INDENT)
        return f'<{tag} style="{look}">{_html(text)}</{tag}>'

    def prose(tag: str, text: str, look: str = "") -> str:
        return f'<{tag} style="text-align:left{look}">{_html_prose(text, names)}</{tag}>'

    out = ['<div class="glfit tex2jax_ignore mathjax_ignore">']
    for table in tables:
        if table.index.name == "item":
            header = [cell("th", name) + prose("td", text) for name, text in header_lines(table)]
            out += _html_table(table.attrs["title"], header)
            continue
        heads, rows, numeric = cells(table)
        lines = ["".join(cell("th", *pair) for pair in zip(heads, numeric, strict=True))]
        for row in rows:
            row_cells = [cell("td", *pair) for pair in zip(row, numeric, strict=True)]
            if numeric[0]:  # the path, whose last column is words
                row_cells[-1] = prose("td", row[-1], ";min-width:16em")
            elif heads[-1] == "meaning":
                row_cells[-1] = prose("td", row[-1])
            lines.append("".join(row_cells))
        out += _html_table(table.attrs["title"], lines)
        out += [prose("p", table.attrs["cut"])] if table.attrs["cut"] else []
    if notes:
        out.append('<p style="font-weight:bold;margin-bottom:0">Notes</p>')
        out += ["<ol>", *(prose("li", visible(note)) for note in notes), "</ol>"]
    return "\n".join(out) + "</div>"


def _latex_letter(char: str) -> str:
    if char.isascii():
        return _LATEX.get(char, char)
    base, *marks = list(unicodedata.normalize("NFD", char))
    accented = base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS and ord(char) < 0x180
    if accented or char in "ßæÆøØœŒłŁ°µ€£±×²³–—":
        return char
    # pdfLaTeX stops at a letter that it has no font for; XeLaTeX and LuaLaTeX do not.
    return rf"\ifdefined\Umathcode {char}\else\textless{{}}U+{ord(char):04X}\textgreater{{}}\fi{{}}"


def _latex(text: str) -> str:
    return "".join(map(_latex_letter, text))


def _latex_prose(text: str, names: list[str], width: int) -> str:
    """Names are tied, and `as_latex` turns hyphenation off. One over `width` has to break."""
    pieces = [piece for word in words(text, names) for piece in fitting(word, width)]
    return "".join(
        _latex(piece.rstrip()).replace(" ", "~") + (" " if piece[-1] == " " else r"\allowbreak{}")
        for piece in pieces
    ).removesuffix(r"\allowbreak{}")


def _tabular(spec: str, heads: list[str], rows: list[str]) -> list[str]:
    out, size = [], LATEX_LINES * len(rows) // max(sum(1 + (_NEW_ROW in row) for row in rows), 1)
    for start in range(0, max(len(rows), 1), size or 1):
        out += [r"\par" + r"\nopagebreak" * (not start) + rf"\noindent\begin{{tabular}}{{{spec}}}"]
        out += [r"\hline", *([" & ".join(heads) + r" \\ \hline"] if heads else [])]
        out += [row + _NEW_ROW for row in rows[start : start + size]]
        out += [r"\hline", r"\end{tabular}"]
    return out


def _latex_panel(table: Cells, names: list[str]) -> list[str]:
    """Smaller type if it is wide. Words that still have no room get a row of their own."""
    widths = [width + 1 for width in table.widths]
    worded = len(widths) - 1 if table.numeric[0] else 0
    size = next((s for s, line in LATEX_SIZES.items() if sum(widths) <= line), r"\scriptsize")
    room = max(LATEX_SIZES[size] - sum(widths) + widths[worded], 1)
    span = rf"\multicolumn{{{len(widths)}}}{{l}}{{\rlap{{\parbox[t]{{0.95\linewidth}}{{"
    span += r"\raggedleft " if worded else r"\raggedright "
    rows = []
    for row in table.rows:
        texts = [
            text.replace("-", "$-$").replace("<", "$<$") if number else _latex(text)
            for text, number in zip(row, table.numeric, strict=True)
        ]
        texts[0] = r"\quad " * row[0].startswith(INDENT) + texts[0].lstrip()
        lines = []
        if width_of(row[worded]) > room:
            prose = _latex_prose(row[worded], names if worded else row[:1], LATEX_LINE)
            lines, texts[worded] = [span + prose + r"\strut}}}"], ""
        lines.insert(0 if worded else 1, " & ".join(texts))
        rows.append(_NEW_ROW.join(lines))
    spec = "".join("r" if number else "l" for number in table.numeric)
    return [
        "{" + size + r"\setlength{\tabcolsep}{0.28em}",
        *_tabular(spec, [*map(_latex, table.heads)], rows),
        r"\par}",
    ]


def as_latex(tables: list[pd.DataFrame], notes: list[str], names: list[str]) -> str:
    def title(text: str) -> str:
        return rf"\par\medskip\noindent\textbf{{{_latex(text)}}}"

    def prose(text: str, indent: int) -> str:
        return _latex_prose(visible(text), names, LATEX_LINE - indent)

    header = [rf"{name} & \raggedright {prose(text, 14)}" for name, text in header_lines(tables[0])]
    out = [r"\begingroup\small\raggedright\hyphenpenalty=10000\exhyphenpenalty=10000"]
    out += [r"\setlength{\tabcolsep}{3pt}", title(tables[0].attrs["title"])]
    out += _tabular(r"lp{0.78\linewidth}", [], header)
    for table in tables[1:]:
        out.append(title(table.attrs["title"]))
        for panel in cells(table).panels(LATEX_LINE):
            out += _latex_panel(panel, names)
        out += [rf"\par\noindent {prose(table.attrs['cut'], 0)}"] if table.attrs["cut"] else []
    if notes:  # LaTeX stops at an empty list
        items = (rf"\item {prose(note, 6)}" for note in notes)
        out += [title("Notes"), r"\begin{enumerate}", *items, r"\end{enumerate}"]
    return "\n".join([*out, r"\endgroup", ""])


def _inert(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula."""
    if not isinstance(value, str):
        return "" if pd.isna(value) else value
    text = visible(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_csv(tables: list[pd.DataFrame], notes: list[str]) -> str:
    rows: list[list[object]] = []
    for table in tables:
        flat = table.reset_index(allow_duplicates=True).astype(object)
        rows += [[table.attrs["title"]], list(flat.columns), *flat.to_numpy().tolist()]
        rows += [[table.attrs["cut"]], []] if table.attrs["cut"] else [[]]
    rows += [[line] for line in ["Notes", *notes] if notes]
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(_inert, row) for row in rows)
    return out.getvalue()
