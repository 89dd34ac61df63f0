"""Numbers in a text file, as programs, people and spreadsheets write them."""

from __future__ import annotations

import csv
import re
from array import array
from typing import NamedTuple

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.arrays.unpacking import PlainFile
from flowgc_mpi.text import UNREADABLE, read_text

LARGEST_TEXT = 1 << 28  # bytes; that is enough for 2048²
_LONGEST_HEADING = 20  # lines
# Word processors have minus signs and quotes of their own.
_PLAIN = str.maketrans({"−": "-", "–": "-", "“": '"', "”": '"', "'": '"', "\u200b": None, "\ufeff": None})
_NUMERIC_LINE = re.compile(r'^[^\S\n]*[",;|\s]*[-+]?[.,]?\d[-+.,;|"\deEdD\t \xa0]*$', re.MULTILINE)
_COMMA_BETWEEN_NUMBERS = re.compile(r",(?!\d)|(?<!\d),|,\d+([eEdD][-+]?\d+)?,")
_COMMENT = re.compile(r"[#%].*")
_GROUPED = re.compile(r'"([-+]?[1-9]\d{0,2}(?:,\d{3})+\.\d*)"')  # a cell such as "-1,234.5"


class TextNumbers(NamedTuple):
    values: np.ndarray  # all of them, line by line
    widths: np.ndarray  # how many each line has, for the lines that have any
    lines: np.ndarray  # the numbers of those lines, from 1


def _with_decimal_points(name: object, text: str) -> str:
    """A comma is the decimal sign if no number has a point, and each comma stands alone between the digits of one."""
    if "," not in text:
        return text
    numeric = "\n".join(_NUMERIC_LINE.findall(text))
    if "," not in numeric or "." in numeric or _COMMA_BETWEEN_NUMBERS.search(re.sub(r'(?<="),|,(?=")', " ", numeric)):
        return _GROUPED.sub(lambda cell: cell[1].replace(",", ""), text)
    with_comma = re.findall(r"\d+,\d+", numeric)
    if all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", number) for number in with_comma):
        raise InputError(
            f"{name} has numbers such as {with_comma[0]}, whose comma may be a decimal sign or mark thousands. "
            "Write them with a decimal point."
        )
    return re.sub(r"(?<=\d),(?=\d)", ".", text)


def _no_numbers(name: object, number: int, line: str, expected: str) -> InputError:
    shown = line.strip()[:40]
    if UNREADABLE in shown or not shown.replace("\t", " ").isprintable():
        return InputError(
            f"{name} is in no known format: line {number} is not text. If the file holds bare binary numbers, read "
            "them with numpy.fromfile, and save them in their shape with numpy.save."
        )
    return InputError(f"{name} is in no known format: line {number} is {shown!r}, and {expected}")


def _cells(line: str, delimiter: str) -> list[str]:
    if len(line) > csv.field_size_limit() or "\0" in line:  # no row of a table
        return [line]
    if delimiter == " ":
        return re.split(r"(?<!\bln)(?<!\blog) +", line.strip())
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


class _Column(NamedTuple):
    heading: int  # the line of the titles, from 0
    delimiter: str
    titles: list[str]
    place: int


def _find_column(lines: list[str], title: str) -> _Column | None:
    for number, line in enumerate(lines[:_LONGEST_HEADING]):
        delimiter = next((sign for sign in ";\t|," if sign in line), " ")
        titles = [cell.strip('"') for cell in _cells(line.lstrip("#% "), delimiter)]
        places = [place for place, found in enumerate(titles) if re.fullmatch(title, found, re.IGNORECASE)]
        if len(places) == 1 and len(titles) > 1:
            return _Column(number, delimiter, titles, places[0])
    return None


def _only_column(name: object, text: str, title: str) -> str:
    """The column whose title matches, with each cell in its own line. The whole text, if it has no such column."""
    lines = text.split("\n")
    if (column := _find_column(lines, title)) is None:
        return text
    heading, delimiter, titles, place = column
    rows = [[] if _COMMENT.match(line.lstrip()) else _cells(line, delimiter) for line in lines[heading + 1 :]]
    if all(len(row) <= 1 for row in rows):  # the heading was a sentence
        return text
    for number, row in enumerate(rows, heading + 2):
        if any(row) and (len(row) != len(titles) or row[place][:1] in ("", "#")):
            raise InputError(
                f"line {number} of {name} has no {titles[place]}, or other columns than {lines[heading][:60]!r}"
            )
    return "\n" * (heading + 1) + "\n".join(f'"{row[place]}"' if any(row) else "" for row in rows)


def read_numbers(file: PlainFile, expected: str, title: str | None = None) -> TextNumbers:
    """Lines of words before the first number are a heading. `expected` tells the user what the other lines hold.

    If the regular expression `title` matches that of a column, only this column is read.
    """
    original = read_text(file.path, LARGEST_TEXT, file.name)
    text = _only_column(file.name, original.translate(_PLAIN), title) if title else original.translate(_PLAIN)
    text = _with_decimal_points(file.name, _COMMENT.sub("", text))
    values, widths, lines = array("d"), array("l"), array("l")
    # Fortran writes exponents with a D.
    plain = re.sub(r'[,;|"]', " ", text).lower().replace("d", "e")
    for number, match in enumerate(re.finditer(r"^.*$", plain, re.MULTILINE), 1):
        if not (words := match[0].split()):
            continue
        try:
            values.extend([*map(float, words)])
        except ValueError:
            line = original.split("\n", number)[number - 1]
            is_words = re.match(r"\W*[^\W\d]", line) and "".join(line.split()).isprintable()
            if values or not is_words or number > _LONGEST_HEADING:
                raise _no_numbers(file.name, number, line, expected) from None
        else:
            widths.append(len(words))
            lines.append(number)
    return TextNumbers(np.array(values), np.array(widths, int), np.array(lines, int))


def without_row_numbers(table: np.ndarray) -> np.ndarray:
    """The table without a first column that only counts its rows."""
    counts = table.shape[1] > 1 and len(table) > 2 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    return table[:, 1:] if counts else table
