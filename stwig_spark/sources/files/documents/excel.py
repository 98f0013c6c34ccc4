"""A sheet of an Excel workbook as comma-separated text."""

from __future__ import annotations

import csv
import datetime
import io
import re
import zipfile
from typing import Any

from stwig_spark import limits
from stwig_spark.errors import GraphDataError, StwigError, listing, optional_module
from stwig_spark.sources.files.files import too_large


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    if not (isinstance(value, float) and value.is_integer()):
        return value
    return int(value) if abs(value) < 1e15 else f"{value:.14E}"  # a sheet keeps 15 digits


def sheet_as_csv(path: str, data: bytes, sheet: str | None, preferred: str) -> tuple[str, str]:
    """A sheet's name and its rows: the one asked for, the only one, or the one called `preferred`."""
    openpyxl = optional_module("openpyxl", "excel")
    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > limits.UNPACKED_BYTES:
            raise too_large(path)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        names = [
            name for name in book.sheetnames if name == sheet or (sheet is None and re.fullmatch(preferred, name, re.I))
        ]
        if not (names := names or (book.sheetnames if sheet is None and len(book.sheetnames) == 1 else [])):
            raise GraphDataError(f"{path} has the sheets {listing(book.sheetnames)}; name one with sheet= (--sheet)")
        text, rows = io.StringIO(), book[names[0]]
        rows.reset_dimensions()
        lines = [
            [_cell(value) for value in row]
            for row in rows.iter_rows(values_only=True)
            if any(v is not None for v in row)
        ]
        width = max(map(len, lines), default=0)
        if width * len(lines) > limits.UNPACKED_BYTES:
            raise too_large(path)
        csv.writer(text, lineterminator="\n").writerows(line + [None] * (width - len(line)) for line in lines)
        return names[0], text.getvalue()
    except StwigError:
        raise
    except Exception as error:
        raise GraphDataError(f"{path} is not an Excel workbook that can be read: {error}") from None
