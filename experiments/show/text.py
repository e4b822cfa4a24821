"""Writing a table as Markdown, LaTeX or CSV, or to the terminal.

The text of a cell is escaped, so it is never taken for markup or for a formula.
"""

import itertools
import math
import re
import shutil

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from experiments.analysis.grid import Cell, Grid
from experiments.store.csv_io import format_rows

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"},
    **{
        "×": r"$\times$",
        "†": r"$^\dagger$",
        "‡": r"$^\ddagger$",
        "³": "$^3$",
        "⁶": "$^6$",
        "µ": r"$\mu$",
    },
    **{"–": "--", "“": "``", "”": "''", "≤": r"$\le$", "…": r"\dots{}", "\n": " "},
}
_PHRASE = 30  # a column with a cell of more characters than this may wrap
# In pixels, as report.html sets its tables: the page in a window of 1300, the average character
# in the widest of the usual fonts, a cell's padding, and the least width of a column that wraps.
_PAGE, _CHARACTER, _PADDING, _WRAPPED = 1230, 7.6, 12, 150
_PARAGRAPH = 60  # the greatest width of such a column


def groups(grid: Grid) -> list[tuple[str, int]]:
    """Return the upper headings with the number of columns under each; none if all are empty."""
    runs = [(name, len(list(run))) for name, run in itertools.groupby(h[0] for h in grid.headings)]
    return runs if any(name for name, _ in runs) else []


def wraps(grid: Grid, column: int) -> bool:
    return any(len(row[column].text) > _PHRASE for row in grid.rows)


def _least_width(grid: Grid, column: int) -> float:
    if wraps(grid, column):
        return _WRAPPED + _PADDING
    words = " ".join([grid.headings[column][1], *(row[column].text for row in grid.rows)]).split()
    return _CHARACTER * max(map(len, words), default=0) + _PADDING


def bands(grid: Grid) -> list[Grid]:
    """Cut a table that is wider than the page into several, which repeat its leading columns."""
    widths = [_least_width(grid, column) for column in range(len(grid.columns))]
    if sum(widths) <= _PAGE:
        return [grid]
    ends = enumerate(itertools.accumulate(widths))
    leading = next(k for k, end in ends if grid.headings[k][0] or end > _PAGE / 2)
    room, rest = _PAGE - sum(widths[:leading]), sum(widths[leading:])
    aim = rest / math.ceil(rest / room)  # so that the bands are about equally wide
    found: list[list[int]] = [[]]
    for column in range(leading, len(widths)):
        used = sum(widths[k] for k in found[-1])
        new_group = grid.headings[column][0] != grid.headings[column - 1][0]
        if used and (used + widths[column] > room or (new_group and used >= 0.6 * aim)):
            remaining = sum(widths[column:])
            found += [[]] if used + remaining > room else []
        found[-1].append(column)
    return [grid.only(grid.columns[k] for k in (*range(leading), *band)) for band in found]


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))


def _markdown_table(grid: Grid) -> str:
    def cell(item: Cell) -> str:
        return f"**{_markdown(item.text)}**" if item.bold else _markdown(item.text)

    lines = [
        [_markdown(" ".join(filter(None, heading))) for heading in grid.headings],
        ["--:" if grid.numeric(index) else "---" for index in range(len(grid.columns))],
        *([cell(item) for item in row] for row in grid.rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def markdown(grid: Grid) -> str:
    shown, folded = grid.parts()
    body = _markdown_table(shown)
    if folded.rows:
        body += f"\n<details><summary>{folded.title}</summary>\n\n"
        body += f"{_markdown_table(folded)}\n</details>\n"
    return f"**{_markdown(grid.title)}**\n\n{body}\n{_markdown(grid.note)}".rstrip() + "\n"


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def latex(grid: Grid) -> str:
    """Return a table environment, which needs the packages booktabs and adjustbox."""
    columns = range(len(grid.columns))
    align = ("p{7cm}" if wraps(grid, k) else "r" if grid.numeric(k) else "l" for k in columns)
    upper = [rf"\multicolumn{{{span}}}{{c}}{{{_latex(name)}}}" for name, span in groups(grid)]
    heads = [" & ".join(line) + r" \\" for line in (upper, [_latex(h[1]) for h in grid.headings])]
    lines = [
        r"% \usepackage{booktabs,adjustbox}",
        r"\begin{table}\centering",
        r"\begin{adjustbox}{max width=\linewidth, max totalheight=0.85\textheight}",
        rf"\begin{{tabular}}{{{''.join(align)}}}",
        r"\toprule",
        *heads[not upper :],
        r"\midrule",
    ]
    for index, row in enumerate(grid.rows):
        cells = (rf"\textbf{{{_latex(c.text)}}}" if c.bold else _latex(c.text) for c in row)
        lines += [r"\addlinespace"] * (index in grid.breaks) + [" & ".join(cells) + r" \\"]
    caption = _latex(f"{grid.title}. {grid.note}".strip())
    lines += [r"\bottomrule", r"\end{tabular}", r"\end{adjustbox}", rf"\caption{{{caption}}}"]
    return "\n".join([*lines, r"\end{table}", ""])


def comma_separated(grid: Grid) -> str:
    if grid.data is not None:
        values = grid.data.astype(object).where(grid.data.notna(), None)
        return format_rows([list(grid.data.columns), *values.to_numpy().tolist()])
    headings = [" ".join(filter(None, heading)) for heading in grid.headings]
    return format_rows([headings, *([cell.value for cell in row] for row in grid.rows)])


WRITERS = {"md": markdown, "tex": latex, "csv": comma_separated}


def print_paragraph(words: str, style: str = "") -> None:
    Console(width=shutil.get_terminal_size((100, 0)).columns).print(Text(words, style))


def print_grid(grid: Grid) -> None:
    """Print a table's unfolded rows. Where the terminal is too narrow, no cell is cut."""
    if 0 < len(grid.folded) < len(grid.rows):
        grid = grid.parts()[0]
        grid.note += " The rows that were not run are in the report."
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    above = ""
    for index, (group, name) in enumerate(grid.headings):
        table.add_column(
            Text(f"{group if group != above else ''}\n{name}" if groups(grid) else name),
            justify="right" if grid.numeric(index) else "left",
            max_width=_PARAGRAPH if wraps(grid, index) else None,
            overflow="fold",
        )
        above = group
    for index, row in enumerate(grid.rows):
        cells = (Text(cell.text, "bold" if cell.bold else "") for cell in row)
        table.add_row(*cells, end_section=index + 1 in grid.breaks)
    if grid.title:
        print_paragraph(f"\n{grid.title}", "bold")
    Console(width=1000).print(table)
    if grid.note:
        print_paragraph(grid.note, "dim")
