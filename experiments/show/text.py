"""Writing a table as Markdown, LaTeX or CSV, or to the terminal.

The text of a cell is escaped, so it is never taken for markup or for a formula.
"""

import itertools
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
    **{"×": r"$\times$", "†": r"$^\dagger$", "³": "$^3$", "⁶": "$^6$", "µ": r"$\mu$"},
    **{"–": "--", "…": r"\dots{}", "\n": " "},
}
_PHRASE = 40  # a column with a cell of more characters than this may wrap
_PARAGRAPH = 60  # the greatest width of such a column


def groups(grid: Grid) -> list[tuple[str, int]]:
    """Return the upper headings with the number of columns under each; none if all are empty."""
    runs = [(name, len(list(run))) for name, run in itertools.groupby(h[0] for h in grid.headings)]
    return runs if any(name for name, _ in runs) else []


def wraps(grid: Grid, column: int) -> bool:
    return any(len(row[column].text) > _PHRASE for row in grid.rows)


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))


def markdown(grid: Grid) -> str:
    def cell(item: Cell) -> str:
        return f"**{_markdown(item.text)}**" if item.bold else _markdown(item.text)

    lines = [
        [_markdown(" ".join(filter(None, heading))) for heading in grid.headings],
        ["--:" if grid.numeric(index) else "---" for index in range(len(grid.columns))],
        *([cell(item) for item in row] for row in grid.rows),
    ]
    body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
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
    headings = [" ".join(filter(None, heading)) for heading in grid.headings]
    return format_rows([headings, *([cell.value for cell in row] for row in grid.rows)])


WRITERS = {"md": markdown, "tex": latex, "csv": comma_separated}


def print_grid(grid: Grid) -> None:
    """Print a table whole: where the terminal is too narrow lines run on, and no cell is cut."""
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
    console = Console(width=1000)
    console.print(Text(f"\n{grid.title}", "bold"), table, sep="\n")
    if grid.note:
        Console(width=shutil.get_terminal_size((100, 0)).columns).print(Text(grid.note, "dim"))
