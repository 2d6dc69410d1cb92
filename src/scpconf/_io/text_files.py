"""Read delimited text as records of fields. This finds the encoding and the delimiter, and `csv` does the rest.

Pandas is not used: it would read on past a short line, cannot say on which line a fault is, and must be told the
encoding and the delimiter.
"""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from scpconf._io.expected import Expected

_DELIMITERS = "\t;,| "  # the earlier one wins a tie
_NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)(e[-+−]?\d+)?|inf(inity)?)", re.IGNORECASE)
_UNDECODED = re.compile("[\udc80-\udcff\x00]")  # what "surrogateescape" makes of bad bytes, and the zero byte
SAMPLE_LINES = 60  # the first lines of a file, from which its delimiter, header and kinds of columns are told

Record = tuple[int, list[str]]  # a line number, and the fields that start there


def is_number(field: str) -> bool:
    """Whether the text is a number, with either decimal mark."""
    return _NUMBER.fullmatch(field.strip()) is not None


def file_error(path: Path, line: int | None, message: str) -> ValueError:
    """Make an error whose message starts with the file's name and, if there is one, the line number."""
    return ValueError(f"{path.name}{'' if line is None else f', line {line}'}: {message}")


def text_records(path: Path, expected: Expected, any_code_page: bool) -> Iterator[Record]:
    """Yield the number and the fields of each line of a file, which may be gzipped.

    With `any_code_page`, bytes that cannot be decoded become U+FFFD instead of raising an error.
    """
    head = list(islice(filter(str.strip, decoded_lines(path, any_code_page)), SAMPLE_LINES))
    delimiter = max(_DELIMITERS, key=lambda candidate: _delimiter_score(head, candidate, expected))
    reader, line = csv.reader(decoded_lines(path, any_code_page), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for fields in reader:
            yield line, fields
            line = reader.line_num + 1
    except csv.Error as cause:
        raise file_error(path, line, f"{cause}. Is a quotation mark left open?") from None


def decoded_lines(path: Path, any_code_page: bool) -> Iterator[str]:
    """Yield a file's lines, unzipped and decoded, without byte order marks and DOS end-of-file marks."""
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            encoding = _guess_encoding(file.peek(4096)[:4096])
            with io.TextIOWrapper(
                file, encoding, "replace" if any_code_page else "surrogateescape", newline=""
            ) as lines:
                for number, line in enumerate(lines, 1):
                    if ("\x00" in line or not line.isascii()) and _UNDECODED.search(line):
                        raise file_error(
                            path,
                            number,
                            "some bytes are neither UTF-8 nor UTF-16 text. Save it as 'CSV UTF-8' or .xlsx, or load "
                            "it yourself, as by `pandas.read_csv(..., encoding=...)`, and pass the table.",
                        )
                    yield line.lstrip("\ufeff").rstrip("\x1a")
    except (EOFError, gzip.BadGzipFile, zlib.error, UnicodeError) as cause:
        raise file_error(path, None, f"the file is damaged or cut short ({cause}). Save it again.") from None


def _guess_encoding(start: bytes) -> str:
    """Guess the encoding from a file's first bytes: by a byte order mark, else by UTF-16's zero bytes, else UTF-8."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):  # before UTF-16, whose mark starts the same
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) // 4:
            return encoding
    return "utf-8-sig"


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    """Return the fields of each line, or no lines if the delimiter cannot split them."""
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _delimiter_score(lines: list[str], delimiter: str, expected: Expected) -> tuple[int, ...]:
    """Score how well a delimiter suits a file's first lines, as a tuple that is larger for a better one.

    Its parts are whether the `expected` names come out, whether the delimiter splits most lines, whether it leaves
    quoted fields whole, and how many fields come out as numbers. `csv.Sniffer` is not used, since it takes a decimal
    comma for the delimiter.
    """
    uncommented = [line for line in lines if not line.startswith("#")] if expected.known or expected.header else []
    records = _split(lines[-8:], delimiter)  # titles and comments are likelier above these
    parted = [fields[:1000] for fields in records if len(fields) > 1]
    # The first line is not looked at, since it may start inside a quoted field.
    cuts_quotes = any(field.count('"') == 1 for fields in parted[1:] for field in fields)
    return (
        *expected.fit_of_split(_split(uncommented, delimiter), delimiter),
        2 * len(parted) > len(records),
        bool(records) and not cuts_quotes,
        sum(is_number(field) for fields in parted for field in fields),
    )
