"""Tables of numbers as instruments and spreadsheets save them."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxboson.algebra.parser import plain
from jaxboson.errors import InputError, brief

MAX_BYTES = 20 * 10**6
MAX_ROWS = 100_000
MAX_COLUMNS = 200

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MOST_TITLE_LINES = 1000
_COMMENT = re.compile(r"""["']?\s*(#|%|//|```)\s*""")
_FAILED_FORMULA = re.compile(r"""(?i)["']?\s*#(n/a|[a-z/0]+[!?]|nv\b)""")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(33, 127)}
_BLANK = {"", "-", "na", "n/a", "nan", "#n/a", "null", "none"}
_DATA = re.compile(r"""(?i)(?=.*\d)(?:[-+\d\s.,;|"'e]|nan)+""")
_NAMED_UNIT = re.compile(r"(?<![\d\w])(?<!\d )([pnuµμm]s|[kMG]?Hz|m?V|m?K|deg|rad|(?<=[(\[])s)\b")
"""One that stands without a number, as it does in a title."""
_UNIT = re.compile(r"[(\[]?\s*([^\W\d]{1,7}\.?u?\.?|°|%)?\s*[)\]]?")


class Column(NamedTuple):
    title: str
    values: np.ndarray
    """NaN where a cell is empty."""
    lines: np.ndarray | None = None
    """Of each value in its file."""

    def where(self, row: int) -> str:
        return f"{f'row {row + 1}' if self.lines is None else f'line {self.lines[row]}'}, column {brief(self.title)}"


def columns_of(text: str, is_known: Callable[[str], bool]) -> list[Column]:
    """The header is the line with the most titles that are known."""
    text = text.translate(_FULL_WIDTH)
    lines = [(number, line.strip(" ")) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t;,|\"'")]
    start, delimiter, titles = _header(lines[:_MOST_TITLE_LINES], is_known)
    _require_one_header(lines, start, delimiter, is_known)
    rows = [
        (number, _cells(line, delimiter))
        for number, line in lines[start + 1 :][: 2 * MAX_ROWS]
        if not _is_comment(line)
    ]
    if rows and all(_UNIT.fullmatch(cell) and cell.lower() not in _BLANK - {""} for cell in rows[0][1]):
        units = (cell.strip("()[] ") for cell in rows.pop(0)[1])
        titles = [f"{t} ({u})" if u else t for t, u in itertools.zip_longest(titles, units, fillvalue="")]
    header = _cells(lines[start][1], delimiter)
    rows = [(number, cells) for number, cells in rows if cells != header]
    if not rows:
        raise InputError(f"there are no measurements below the header in line {lines[start][0]}")
    if len(rows) > MAX_ROWS or len(lines) > 2 * MAX_ROWS:
        raise InputError(f"there are more rows than the limit of {MAX_ROWS:,}; average the shots of each setting first")
    for number, cells in (row for row in rows if any(row[1][len(titles) :])):
        remedy = (
            "if its commas are decimal, separate the columns with semicolons" if delimiter == "," else "remove the rest"
        )
        raise InputError(f"line {number} has {len(cells)} cells, and the header has {len(titles)}; {remedy}")
    numbers = np.array([number for number, _ in rows])
    texts = [
        Column(t, np.array([_tidy(c[k]) if k < len(c) else "" for _, c in rows], object), numbers)
        for k, t in enumerate(titles)
    ]
    named = (column for k, column in enumerate(texts) if column.title or not _is_filler(column.values, k))
    return list(_numbers(list(named), is_known))


def _require_one_header(
    lines: list[tuple[int, str]], start: int, delimiter: str, is_known: Callable[[str], bool]
) -> None:
    """Two runs in one file may differ in their units or in their order, and a comment sign would hide that."""
    header = _titles(_cells(_uncommented(lines[start][1]), delimiter), delimiter)
    is_data = [bool(_DATA.fullmatch(line)) for _, line in lines[: 2 * MAX_ROWS]]
    rows = np.flatnonzero(is_data)
    first_row = min(rows[rows > start], default=len(lines))
    for k, (number, line) in enumerate(lines[: max(rows, default=0)]):
        above_other_rows = k < start and any(is_data[k + 1 : min(k + 3, start)])
        between_rows = k > first_row and _is_comment(line)
        if is_data[k] or not (above_other_rows or between_rows):
            continue
        titles = _titles(_cells(_uncommented(line), delimiter)[: MAX_COLUMNS + 1], delimiter)
        is_a_header = sum(map(is_known, titles)) >= min(2, len(header))
        units = set(_NAMED_UNIT.findall(plain(line[:1000]))) - set(_NAMED_UNIT.findall(plain(lines[start][1])))
        if (above_other_rows and is_a_header) or (between_rows and titles != header and (is_a_header or units)):
            raise InputError(
                f"line {number}, {brief(line)}, names other columns or units than the header in line "
                f"{lines[start][0]}; give all rows one header, or fit each run as an experiment of its own"
            )


def _uncommented(line: str) -> str:
    found = _COMMENT.match(line)
    return line[found.end() :] if found and line[0] not in "\"'" else line


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not _FAILED_FORMULA.match(line)


def _is_filler(cells: np.ndarray, place: int) -> bool:
    """A column with no title is, if it is empty or only numbers the rows."""
    return not cells.any() or (
        place == 0 and cells.tolist() in ([str(k + j) for k in range(len(cells))] for j in (0, 1))
    )


def _header(lines: list[tuple[int, str]], is_known: Callable[[str], bool]) -> tuple[int, str, list[str]]:
    best = None
    most = (0, 0.0)
    for k, (_, line) in enumerate(lines):
        for delimiter in _DELIMITERS if re.search(r"[^\W\deE]", line) else ():
            titles = _titles(_cells(_uncommented(line), delimiter)[: MAX_COLUMNS + 1], delimiter)
            known = sum(map(is_known, titles))
            score = known, known - sum(map(bool, titles)) - _is_comment(line) / 2
            if known and (best is None or score > most):
                best = (k, delimiter, titles)
                most = score
    if best is None:
        first = brief(lines[0][1]) if lines else "nothing"
        raise InputError(f"no line names a column that this experiment has; the file starts with {first}")
    if len(best[2]) > MAX_COLUMNS:
        raise InputError(f"there are more columns than the limit of {MAX_COLUMNS}")
    return best


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip().strip("'").strip() for cell in cells]


def _titles(cells: list[str], delimiter: str) -> list[str]:
    """An observable such as proj(q, 1) may hold the delimiter, and a space may stand before a unit."""
    titles: list[str] = []
    for cell in cells:
        unfinished = titles and (titles[-1].count("(") > titles[-1].count(")") or titles[-1].endswith("/"))
        if unfinished or (titles and delimiter == " " and cell[:1] in tuple("([/")):
            titles[-1] += delimiter + cell
        else:
            titles.append(cell)
    return titles


def _tidy(cell: str) -> str:
    cell = cell if cell.isascii() else plain(cell)
    return "" if cell.lower() in _BLANK else re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell)


def _read(cell: str, point: str) -> float | None:
    """With this decimal mark, and the other for thousands."""
    mark = "," if point == "." else "."
    whole = rf"(\d*|[1-9]\d{{0,2}}(\{mark}\d{{3}})+)"
    if cell and not re.fullmatch(rf"[+-]?(?=\{point}?\d){whole}(\{point}\d*)?([eE][+-]?\d{{1,3}})?", cell):
        return None
    return float(cell.replace(mark, "").replace(point, ".") or "nan")


def _numbers(columns: list[Column], is_known: Callable[[str], bool]) -> Iterator[Column]:
    """A column whose decimal mark could be either takes that of the others. Unknown columns are left for the caller."""
    known = [column for column in columns if is_known(column.title)]
    readings = {id(c): {point: [_read(cell, point) for cell in c.values] for point in ".,"} for c in known}
    fitting = {key: [point for point, found in both.items() if None not in found] for key, both in readings.items()}
    certain = {points[0] for points in fitting.values() if len(points) == 1}
    for column in columns:
        if (both := readings.get(id(column))) is None:
            yield column
            continue
        points = fitting[id(column)]
        if not points:
            row = min(both.values(), key=lambda found: found.count(None)).index(None)
            raise InputError(f"{column.where(row)}: {brief(column.values[row])} is not a number like the others there")
        commas = [row for row, cell in enumerate(column.values) if "," in cell]
        if len(points) > 1 and len(certain) == 1:
            points = list(certain)
        elif len(points) > 1 and commas:
            raise InputError(
                f"{column.where(commas[0])}: the comma in {column.values[commas[0]]} may be a decimal point or mark "
                "thousands; use a point, or nothing"
            )
        yield column._replace(values=np.array(both[points[0]], float))
