"""From the bytes of a text table to rows of cells, and from a cell to a number."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"[#!%]|//")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE)!)")
_NUMERIC = re.compile(r"[+-]?(?:\d|[.,]\d)[\d.,' ]*(?:[eEdD][+-]?\d+)?", re.ASCII)
_TIDY = str.maketrans({"−": "-", "–": "-", "’": "'", "\ufeff": None, "\u200b": None, "\x1a": None})


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, and only they matter here.
        text = raw.decode(encoding or "cp1252", errors="replace")
    if "\0" in text or raw.startswith(b"PK\3\4"):
        raise ValueError("this is not a text file. Save the table as CSV or plain text.")
    # Unusual spaces and full-width digits become plain ones; superscripts must not.
    plain = {
        ord(c): unicodedata.normalize("NFKC", c)
        for c in set(text)
        if unicodedata.category(c) == "Zs" or unicodedata.east_asian_width(c) == "F"
    }
    return text.translate(plain).translate(_TIDY)


def is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip("\"'") for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """The separator under which most lines have two numbers; of equals, the least ambiguous."""

    def fits(line: str, delimiter: str) -> bool:
        cells = _split(line, delimiter)
        loose = delimiter == " " and any(
            cell[-1:] == "," or cell.count(",") > 1 and "." in cell.split(",")[0] for cell in cells
        )
        return not loose and sum(map(is_numeric, cells)) >= 2

    sample = lines[:: max(1, len(lines) // 200)]
    scores = {delimiter: sum(fits(line, delimiter) for line in sample) for delimiter in ";\t| ,"}
    return max(scores, key=scores.__getitem__)


def rows(text: str) -> tuple[list[Row], str]:
    """The rows that are neither empty nor comments, and their delimiter."""
    numbered = [
        (number, _COMMENT.split(line, maxsplit=1)[0])
        for number, line in enumerate(
            re.split(r"\r\n|\r|\n", _SPREADSHEET_ERROR.sub("n/a", text)), 1
        )
    ]
    numbered = [(number, line) for number, line in numbered if line.strip(" \t,;|\"'")]
    delimiter = _delimiter([line for _, line in numbered])
    found = [Row(number, _split(line, delimiter)) for number, line in numbered]
    if delimiter == "\t" and any("" in row.cells[1:-1] for row in found):
        # Tabs that only align columns leave every row of numbers with the same count.
        packed = [Row(row.line, [cell for cell in row.cells if cell]) for row in found]
        if len(Counter(len(row.cells) for row in packed if is_numeric(row.cells[0]))) == 1:
            return packed, " "
    return found, delimiter


def _pattern(decimal: str) -> re.Pattern[str]:
    group = "[,' ]" if decimal == "." else "[.' ]"
    whole, mark = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)", re.escape(decimal)
    return re.compile(rf"[+-]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def number(cell: str, decimal: str) -> float | None:
    """The value of `cell` with this decimal mark, or None."""
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    digits = re.sub(r"[,' ]" if decimal == "." else r"[.' ]", "", cell)
    return float(digits.replace(",", ".").lower().replace("d", "e"))
