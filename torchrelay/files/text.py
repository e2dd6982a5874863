"""One matrix as text, a row on each line: what `csvwrite`, `writematrix`, `savetxt` and spreadsheets write."""

import codecs
import csv
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrelay.files.variables import NAMELESS, ChannelFileError, Variables, array_variable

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
    matrices, failures = [], {}
    for separator in [stated[1]] if stated else [x for x in _SEPARATORS if x in text or x == " "]:
        for decimal_mark in ".," if separator != "," or '"' in text else ".":
            try:
                matrices.append(_parse_matrix(lines, separator, decimal_mark))
            except _Unreadable as failure:
                failures[separator, decimal_mark] = failure
    if not matrices:
        raise ChannelFileError(max(failures.values(), key=lambda failure: failure.progress).reason)
    matrix = matrices[0]
    for dialect, mistake in failures.items():
        # A line that passed for a title may be a row with a mistake, if the rows below it have a second reading.
        with suppress(_Unreadable):
            if not np.array_equal(matrix, _parse_matrix(lines[-len(matrix) :], *dialect), equal_nan=True):
                raise ChannelFileError(mistake.reason)
    if not all(np.array_equal(matrix, other, equal_nan=True) for other in matrices):
        raise ChannelFileError(
            f"the commas in line {lines[-1].number}, {lines[-1].text[:40]!r}, may separate columns or mark decimals: "
            "add the first line 'sep=,' for columns, or 'sep=;' for decimals"
        )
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


def _parse_matrix(lines: list[_Line], separator: str, decimal_mark: str) -> NDArray[Any]:
    rows = _strip_labels([(line, _split_line(line, separator)) for line in lines], decimal_mark)
    if not rows:
        raise _Unreadable("this text has no row of numbers; expected a matrix with a row on each line", -1)
    numbers: list[complex] = []
    first, width = rows[0][0], len(rows[0][1])
    for line, cells in rows:
        for column, cell in enumerate(cells, 1):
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
    return np.array(numbers, complex).reshape(len(rows), width)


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
        labels = len(cells) == width > 1 and not cells[0]
        labels = labels and (_count_up(cells[1:]) or _are_names(cells[1:], below, decimal_mark))
        if labels and below and (_count_up([row[0] for _, row in below]) or not _NUMBER_START.match(below[0][1][0])):
            return [(line, row[1:]) for line, row in below]
        if len(cells) == width > 1 and _count_up(cells) and _are_names(cells, below, decimal_mark):
            return below
        if not _is_title(line, cells, decimal_mark):
            return rows[top:]
    return []


def _is_title(line: _Line, cells: list[str], decimal_mark: str) -> bool:
    """False for whatever may be a row with a mistake in it, or a common factor such as `1.0e-05 *`."""
    if _SPREADSHEET_ERROR.match(line.text):
        return False
    if _NUMBER_START.match(line.text.lstrip(",;|")) and not _WORD.search(line.text):
        return False
    numbers = [cell for cell in cells if _parse_number(cell, decimal_mark) is not None]
    return all(cell.isdecimal() for cell in numbers) if 2 * len(numbers) >= len(cells) else True


def _are_names(cells: list[str], below: list[tuple[_Line, list[str]]], decimal_mark: str) -> bool:
    """Whether `cells` are words, or the column numbers that pandas writes above entries that are not integers."""
    if _count_up(cells):
        return bool(below) and not any(re.fullmatch(r"[+-]?\d+", cell) for _, row in below for cell in row[1:])
    return all(_parse_number(cell, decimal_mark) is None for cell in cells)


def _count_up(cells: list[str]) -> bool:
    return cells == [str(number) for number in range(len(cells))]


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
