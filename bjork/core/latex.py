"""Tables for a paper. They need only ``booktabs``, and all their text stays text."""

import re
import unicodedata
from collections.abc import Iterable

from bjork.core.report import Table

LATEX_MARK = "% Tables by Bjork. They need \\usepackage{booktabs}."
SYMBOLS = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "-[*`'!?"},  # they would form ligatures, or follow a row's end
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "µ": r"$\mu$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
NEGATIVE = re.compile(r"(?<![\w])\{-\}(?=\d+\.\d)")  # the sign of a number
ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"', "\u030a": "r", "\u030c": "v"}


def _character(character: str) -> str:
    """One that LaTeX's own fonts lack is written as its code point."""
    if character in SYMBOLS:
        return SYMBOLS[character]
    if character.isascii():
        return character if character.isprintable() else " "
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in ACCENTS:
        return f"\\{ACCENTS[marks[0]]}{{{letter}}}"
    return f"(U+{ord(character):04X})"


def escaped(text: str) -> str:
    plain = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return NEGATIVE.sub("$-$", plain)


def _line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _table(table: Table) -> list[str]:
    rows = [list(map(escaped, row)) for row in table.rows]
    for row, column in table.bold:
        rows[row][column] = rf"\textbf{{{rows[row][column]}}}"
    return [
        r"\begin{table}[htbp]",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{escaped(table.caption)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\toprule",
        _line(map(escaped, table.header)),
        r"\midrule",
        *map(_line, rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]


def latex_of(tables: Iterable[Table]) -> str:
    return "\n\n".join([LATEX_MARK, *("\n".join(_table(table)) for table in tables)]) + "\n"
