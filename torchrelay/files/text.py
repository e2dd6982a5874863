"""One matrix as text, a row on each line: what `csvwrite`, `writematrix`, `savetxt` and spreadsheets write."""

import codecs
import csv
import re
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrelay.files.variables import NAMELESS, ChannelFileError, Variables, array_variable
from torchrelay.utils.warnings import ChannelFileWarning, warn

MAX_TEXT_BYTES = 2**25
_OTHER_FORMATS = (b"# Created by Octave", b"MATLAB 5.0 MAT")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " ", "\x1a": ""})
_TYPOGRAPHY |= {code + 0xFEE0: chr(code) for code in range(ord("!"), ord("~") + 1)}  # Full-width forms.
_SPREADSHEET_ERROR = re.compile(r"""[\s"]*#(N/A|NV\b|[A-Z/0]+[!?])""")
_NUMBER_START = re.compile(r"""[\s"'(\[+-]*([.,]?\d|(nan|inf|infinity)[ij]?\b)""", re.IGNORECASE)
_WORD = re.compile(r"(?!nan|inf)(?<![^\W\d])[^\W\d]{3}", re.IGNORECASE)
_A_NUMBER = "a number such as 1.5e-3 or 0.1-2i"
_SEPARATORS = (",", ";", "\t", "|", " ")


class _Line(NamedTuple):
    number: int
    text: str


class _Table(NamedTuple):
    """The numbers, and the lines and cells that hold them. `above` are the cells of the line above them."""

    matrix: NDArray[Any]
    rows: list[tuple[_Line, list[str]]]
    above: list[str]


class _Unreadable(Exception):
    """Why one separator and decimal mark do not read the file, and how many numbers they did read."""

    def __init__(self, reason: str, progress: int) -> None:
        self.reason, self.progress = reason, progress


def is_text(head: bytes) -> bool:
    return bool(head) and not head.startswith(_OTHER_FORMATS) and not re.search("[\0-\x08\x0e-\x1f]", _decode(head))


def read_text(path: Path, size: int) -> Variables:
    """Try every separator and decimal mark. All that read the whole file must agree."""
    if size > MAX_TEXT_BYTES:
        raise ChannelFileError(f"text of {size:,} bytes is past the limit of {MAX_TEXT_BYTES:,}: save a .npy")
    text = _decode(path.read_bytes())
    stated = re.match(r'"?sep=(.)"?\s*[\r\n]', text, re.IGNORECASE)
    lines = [
        _Line(number, re.sub(r"(?<=[\d.]) +([+-]) +(?=[\d.])", r"\1", line))  # As in 1 + 2i.
        for number, line in enumerate(re.split(r"\r\n?|\n", text), 1)
        if line.strip(' \t,;|"') and not _is_comment(line)
    ]
    tables: list[_Table] = []
    failures = {}
    for separator in [stated[1]] if stated else [x for x in _SEPARATORS if x in text or x == " "]:
        if separator == " " and "\t" in text and any(table.matrix.shape[1] > 1 for table in tables):
            break  # Splitting at any white space would lose the empty cells between tabs.
        for decimal_mark in ".," if separator != "," or '"' in text else ".":
            try:
                tables.append(_parse_table(lines, separator, decimal_mark))
            except _Unreadable as failure:
                failures[separator, decimal_mark] = failure
    if not tables:
        raise ChannelFileError(max(failures.values(), key=lambda failure: failure.progress).reason)
    matrix = tables[0].matrix
    for dialect, mistake in failures.items():
        # A line that passed for a title may be a row with a mistake, if the rows below it have a second reading.
        with suppress(_Unreadable):
            if not np.array_equal(matrix, _parse_table(lines[-len(matrix) :], *dialect).matrix, equal_nan=True):
                raise ChannelFileError(mistake.reason)
    if not all(np.array_equal(matrix, other.matrix, equal_nan=True) for other in tables):
        raise ChannelFileError(
            f"the commas in line {lines[-1].number}, {lines[-1].text[:40]!r}, may separate columns or mark decimals: "
            "add the first line 'sep=,' for columns, or 'sep=;' for decimals"
        )
    matrix = _strip_numbering(tables[0], path)
    _check_column_names(tables[0].above, matrix.shape[1], path)
    values = matrix if matrix.imag.any() else matrix.real
    return {NAMELESS: array_variable(values.shape, values.dtype, lambda: values)}


def _decode(data: bytes) -> str:
    """Numbers are ASCII, so a wrong guess at a code page can only spoil a title."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if encoding is None and len(data) > 1 and not (any(data[0:16:2]) and any(data[1:16:2])):
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", "replace")
    return text.translate(_TYPOGRAPHY)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//", "```")) and not _SPREADSHEET_ERROR.match(line)


def _parse_table(lines: list[_Line], separator: str, decimal_mark: str) -> _Table:
    split = [(line, _split_line(line, separator)) for line in lines]
    rows = _strip_labels(split, decimal_mark)
    if not rows:
        raise _Unreadable("this text has no row of numbers; expected a matrix with a row on each line", -1)
    numbers: list[complex] = []
    labels = len(split[-1][1]) - len(rows[-1][1])
    first, width = rows[0][0], len(rows[0][1])
    for line, cells in rows:
        for column, cell in enumerate(cells, 1 + labels):
            if (number := _parse_number(cell, decimal_mark)) is None:
                other_mark = _parse_number(cell, "," if decimal_mark == "." else ".") is not None
                fault = "but other numbers have another decimal mark" if other_mark else f"which is not {_A_NUMBER}"
                # A cell with a separator in it shows that the line was split at the wrong one.
                progress = 0 if re.search("[;|\t]", cell) else len(numbers)
                raise _Unreadable(f"line {line.number}, column {column} holds {cell[:40]!r}, {fault}", progress)
            numbers.append(number)
        if len(cells) != width:
            reason = f"line {line.number} has {len(cells)} numbers, but line {first.number} has {width}"
            raise _Unreadable(reason, len(numbers))
    above = split[-len(rows) - 1][1] if len(split) > len(rows) else []
    return _Table(np.array(numbers, complex).reshape(len(rows), width), rows, above)


def _split_line(line: _Line, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in line.text.split()]
    try:
        cells = next(csv.reader([line.text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise _Unreadable(f"line {line.number} cannot be split into columns ({error})", 0) from None
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _strip_labels(rows: list[tuple[_Line, list[str]]], decimal_mark: str) -> list[tuple[_Line, list[str]]]:
    """The rows without titles, column names and row labels."""
    if not rows:
        return rows
    width = len(rows[-1][1])
    for top, (line, cells) in enumerate(rows):
        below = rows[top + 1 :]
        if len(cells) == width > 1 and below:
            if labels := _count_label_columns(cells, below, decimal_mark):
                return [(line, row[labels:]) for line, row in below]
            # Pandas writes column numbers, and never writes a floating-point number as an integer.
            if _count_up(cells, 0) and not any(_is_integer(cell) for _, row in below for cell in row[1:]):
                return below
        if not _is_title(line, cells, decimal_mark):
            return rows[top:]
    return []


def _count_label_columns(header: list[str], below: list[tuple[_Line, list[str]]], decimal_mark: str) -> int:
    """How many first columns hold labels, if `header` names the columns: those without a name, or one of words."""
    unnamed = len(list(takewhile(re.compile(r"(Unnamed: [\d.]+)?").fullmatch, header)))
    names, column = header[max(unnamed, 1) :], [row[0] for _, row in below]
    if not names or any(len(row) != len(header) for _, row in below):
        return 0
    if not (_count_up(names, 0) or all(_parse_number(name, decimal_mark) is None for name in names)):
        # Numbers from 1 may be a row that lacks its first entry, unless they stand above an index.
        return unnamed if _count_up(names, 1) and all(map(_is_integer, column)) else 0
    words = len(set(column)) == len(column) > 1 and not any(map(_NUMBER_START.match, [header[0], *column]))
    return unnamed or int(words and _parse_number(below[0][1][1], decimal_mark) is not None)


def _strip_numbering(table: _Table, path: Path) -> NDArray[Any]:
    """Warn of an outer row or column that counts up from 0 or 1. Skip it if it stands out from the other entries."""
    matrix, (line, top) = table.matrix, table.rows[0]
    edges = [(0, 0, top, f"line {line.number}"), (1, 0, [cells[0] for _, cells in table.rows], "the first column")]
    if len(matrix) > 2:
        edges.append((1, -1, [cells[-1] for _, cells in table.rows], "the last column"))
    for axis, place, written, what in edges:
        edge, rest = matrix.take(place, axis), np.delete(matrix, place, axis)
        written, headed = written[-len(edge) :], len(table.above) == len(top) and axis == 1
        marked = headed or all(map(_is_integer, written))
        if not (rest.size and edge[0] in (0, 1) and (np.diff(edge) == 1).all() and (marked or len(edge) > 2)):
            continue
        fractions = (rest != rest.real.round()).mean()
        if fractions or (headed and len(edge) > 1):
            skip = marked and fractions >= 0.5 and (headed or len(edge) > 1)
            shown = ", ".join(written[:4]) + ", ..." * (len(written) > 4)
            done = f"{'an index' if axis else 'a header'}, and was {'skipped' if skip else 'read as values'}"
            advice = "If it only numbers the antennas, delete it. If it holds values, save the matrix as a .npy"
            warn(ChannelFileWarning(f"{path}: {what} ({shown}) counts up like {done}. {advice}"))
            matrix = rest if skip else matrix
    return matrix


def _check_column_names(names: list[str], width: int, path: Path) -> None:
    """Columns are read by their place. Warn if numbered names, such as `tx2,tx1`, say otherwise."""
    numbered = [match for name in names if (match := re.fullmatch(r"(\D+)(\d{1,9})", name))]
    numbers = [int(match[2]) for match in numbered if match[1] == numbered[-1][1]]
    if numbers != sorted(numbers) or len(numbers) > width:
        fault = "are out of order" if len(numbers) <= width else f"are more than the {width} that hold numbers"
        warn(ChannelFileWarning(f"{path}: the columns {', '.join(names)[:80]} {fault}. They were read as they stand"))


def _is_title(line: _Line, cells: list[str], decimal_mark: str) -> bool:
    """False for whatever may be a row with a mistake in it, or a common factor such as `1.0e-05 *`."""
    if _SPREADSHEET_ERROR.match(line.text):
        return False
    if _NUMBER_START.match(line.text.lstrip(",;|")) and not _WORD.search(line.text):
        return False
    numbers = [cell for cell in cells if _parse_number(cell, decimal_mark) is not None]
    return all(cell.isdecimal() for cell in numbers) if 2 * len(numbers) >= len(cells) else True


def _count_up(cells: list[str], start: int) -> bool:
    return cells == [str(number) for number in range(start, start + len(cells))]


def _is_integer(cell: str) -> bool:
    return re.fullmatch(r"[+-]?\d+", cell) is not None


def _parse_number(cell: str, decimal_mark: str) -> complex | None:
    text = re.sub(r" *([+-]) *", r"\1", cell.lower()) if " " in cell else cell.lower()
    text = re.sub(r"(?<=[+-])([ij])\*?([\d.,].*)", r"\2\1", text.replace("+-", "-"))  # As in 1+j2.
    # Python would read 1_0, and a lone i. Accountants write (5) for -5.
    if "_" in text or not re.search(r"\d|nan|inf", text) or re.fullmatch(r"\([^ij]*\)", text):
        return None
    if ("," if decimal_mark == "." else ".") in text:
        return None
    try:
        return complex(re.sub(r" ?\*?(?:im?|j)(?=\)?$)", "j", text.replace(",", ".")))
    except ValueError:
        return None
