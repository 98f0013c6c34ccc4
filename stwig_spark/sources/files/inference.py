"""From what a column's values have shown to its type. What cannot be told is asked, and never guessed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from stwig_spark.errors import GraphDataError, listing, warn
from stwig_spark.limits import DECIMAL_DIGITS
from stwig_spark.sources.files import dates, numbers
from stwig_spark.sources.files.kinds import KINDS, Evidence
from stwig_spark.sources.files.options import SPACES, ReadOptions
from stwig_spark.storage.tables.doubts import Doubt

_WITH_POINT, _WITH_COMMA = {"double", "grouped", "shown grouped"}, {"comma", "shown comma"}
_NOTES = {"comma": "decimal commas", "grouped": "thousands commas", "dmy": "the day first", "mdy": "the month first"}


class Typed(NamedTuple):
    kind: str | None = None
    sql_type: str = "string"
    notes: tuple[str, ...] = ()
    doubt: Doubt | None = None
    size: numbers.Size | None = None


def stays_text(name: str, reason: str) -> Typed:
    doubt = Doubt.of_text(name, reason)
    warn(doubt.message)
    return Typed(doubt=doubt)


def _number(name: str, kind: str, evidence: Evidence) -> Typed:
    if len(evidence.units) > 1:
        return stays_text(name, f"its numbers are in {listing(evidence.units)}")
    size = numbers.Size(*dict(evidence.sizes).get(kind, ()))
    if size.sql_type is None:
        return stays_text(name, f'its numbers need over {DECIMAL_DIGITS} digits; types={{{name!r}: "double"}} rounds')
    notes = [_NOTES[mark]] if (mark := kind.split()[-1]) in _NOTES else []
    notes += ["percentages as fractions" if unit == "%" else f"amounts of {unit}" for unit in evidence.units]
    return Typed(kind, size.sql_type, tuple(f"{note} in {name!r}" for note in notes), size=size)


def _date(name: str, kind: str, fitting: set[str], evidence: Evidence, options: ReadOptions) -> Typed:
    order, _, sql_type = kind.rpartition(" ")
    if order in _NOTES and not options.date_order:
        if {"dmy timestamp", "mdy timestamp"} <= fitting:
            reason = f"{evidence.example!r} may have the day or the month first; say which with date_order="
            return stays_text(name, reason)
        if "short year" in evidence.traits:
            return stays_text(name, f"{evidence.example!r} has no year of four digits; give the order with date_order=")
    doubt = Doubt.of_nanoseconds(name) if "nanoseconds" in evidence.traits else None
    return Typed(kind, sql_type, (f"{_NOTES[order]} in {name!r}",) if order in _NOTES else (), doubt)


def _is_either_mark(fitting: set[str]) -> bool:
    """As `12.500` is, and unlike `12`, which is the same number under both."""
    return bool(fitting & _WITH_POINT and fitting & _WITH_COMMA) and not fitting & {"long", "shown whole"}


def decimal_mark(columns: Iterable[Evidence], separator: str) -> str | None:
    """A file has one. Its numbers settle it; or else commas or spaces between its fields, which go with a point."""
    marks = set()
    for fitting in (set(column.fitting) for column in columns if column.example is not None):
        if bool(fitting & _WITH_POINT) != bool(fitting & _WITH_COMMA):
            marks.add("." if fitting & _WITH_POINT else ",")
    marks = marks or ({"."} if separator in (",", SPACES) else set())
    return marks.pop() if len(marks) == 1 else None


def inferred(name: str, evidence: Evidence, options: ReadOptions, mark: str | None) -> Typed:
    """`mark` is the file's `decimal_mark`."""
    fitting = set(evidence.fitting)
    if evidence.example is None:
        return Typed("id", "long") if "id" in fitting else Typed()
    if evidence.mostly:
        example = f"values such as {evidence.odd!r}" if evidence.odd else "other values"
        return stays_text(name, f"it is mostly {evidence.mostly}, but also has {example}")
    if not options.decimal and _is_either_mark(fitting):
        mark = mark or ("." if {"$", "£"}.intersection(evidence.units) else None)
        if mark is None:
            raise GraphDataError(
                f"column {name!r}: in {evidence.example!r} the mark may be for decimals or for thousands, and nothing "
                "else in the file settles it; say which is for decimals with decimal= (--decimal)"
            )
        fitting -= _WITH_POINT if mark == "," else _WITH_COMMA
    elif options.decimal:
        fitting -= _WITH_POINT if options.decimal == "," else _WITH_COMMA
    if options.date_order:
        fitting = {kind for kind in fitting if not kind.startswith("mdy" if options.date_order == "dmy" else "dmy")}
    kind = next((kind for kind in KINDS if kind in fitting), None)
    if kind in ("id", "float id", "long"):
        return Typed(kind, "long", (f"whole numbers in {name!r}",) if kind == "float id" else ())
    if kind in numbers.SHAPES:
        return _number(name, kind, evidence)
    if kind in dates.SHAPES:
        return _date(name, kind, fitting, evidence, options)
    if kind is None and evidence.fitting:
        return stays_text(name, f"{evidence.example!r} and the rest are not as decimal= or date_order= says")
    return Typed(kind, "boolean") if kind else Typed()
