"""Dates and times as programs and spreadsheets write them, brought to the ISO form that Spark casts."""

from __future__ import annotations

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = (
    r"(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_WEEKDAY = r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-zA-Z]*\.?,? )?"
_DAY = r"(\d\d?)(?:st|nd|rd|th|\.)?"
_SECONDS = r":[0-5]\d(?::[0-5]\d(?:\.\d{1,9})?)?"
_OFFSET = r"Z|[+-]\d\d:?\d\d"
_ISO_TIME = rf"[T ](?:[01]?\d|2[0-3]){_SECONDS} ?(?:{_OFFSET})?"
_CLOCK = rf"(?:(?:[01]?\d|2[0-3]){_SECONDS}|(?:0?[1-9]|1[0-2]){_SECONDS}[ \x{{202f}}]?[AaPp][Mm])"
_TIME = rf"(?:T|,? +(?:at )?){_CLOCK} ?(?:(?:{_OFFSET}|[+-]\d\d|UTC|GMT)(?:\[[\w/+-]+\])?)?"

_ISO_DATE = r"\d{4}[-/]\d\d?[-/]\d\d?"
_YEAR_FIRST = r"(\d{4})(?:[-/.]|\. |[年년] ?)(\d\d?)(?:[-/.]|\. |[月월] ?)(\d\d?)[日일.]?"
_DAY_THEN_NAME = rf"{_WEEKDAY}{_DAY}[ /-]?({_MONTH})\.?,?[ /-]?(\d{{4}}|\d\d)"
_NAME_THEN_DAY = rf"{_WEEKDAY}({_MONTH})\.?[ /-]{_DAY},?[ /-](\d{{4}}|\d\d)"
_WRITTEN = f"(?:{_YEAR_FIRST}|{_DAY_THEN_NAME}|{_NAME_THEN_DAY})"
_YEAR_LAST = r"(?:\d\d?[./-]\d\d?[./-]\d{4}|\d\d?/\d\d?/\d\d|\d\d\.\d\d\.\d\d)"
_THREE_NUMBERS = r"^(\d\d?)[./-](\d\d?)[./-](\d+)"
SHORT_YEAR = r"^\d\d?[./]\d\d?[./]\d\d\b"

SHAPES = {  # in order of preference
    "date": _ISO_DATE,
    "timestamp": f"{_ISO_DATE}(?:{_ISO_TIME})?",
    "written date": _WRITTEN,
    "written timestamp": f"{_WRITTEN}(?:{_TIME})?",
    **{f"{order} date": _YEAR_LAST for order in ("dmy", "mdy")},
    **{f"{order} timestamp": f"{_YEAR_LAST}(?:{_TIME})?" for order in ("dmy", "mdy")},
}
IMPLIED = {
    "date": ("timestamp", "written date", "written timestamp"),
    "timestamp": ("written timestamp",),
    **{f"{form} date": (f"{form} timestamp",) for form in ("written", "dmy", "mdy")},
}
LOOKS_LIKE = r"^(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[./-]\d\d?[./-]\d{4}|\d\d?\.?[ -][^\W\d]{3,9}\.?[ -]\d{4})(?:$|[T ,])"


def _replaced(values: pa.Array, *pairs: tuple[str, str]) -> pa.Array:
    for pattern, replacement in pairs:
        values = pc.replace_substring_regex(values, pattern, replacement)
    return values


def _any(values: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(values, pattern)).as_py())


def _iso(values: pa.Array) -> pa.Array:
    """Spark takes a zone only after the seconds."""
    return _replaced(values, ("/", "-"), (f" ({_OFFSET})$", r"\1"), (rf"([T ]\d\d?:\d\d)({_OFFSET})$", r"\1:00\2"))


def _in_24_hours(values: pa.Array) -> pa.Array:
    noon = r"(:[\d:.]+)[ \x{202f}]?"
    afternoon = ((rf" 0?{hour}{noon}(?i:pm)", rf" {hour + 12}\1") for hour in range(1, 12))
    return _replaced(values, (rf" 12{noon}(?i:am)", r" 0\1"), *afternoon, (rf"{noon}(?i:[ap]m)", r"\1"))


def _year_first(values: pa.Array) -> pa.Array:
    """Years of two digits are taken as POSIX takes them, from 1969 to 2068."""
    values = _replaced(
        values,
        (r"^(69|[7-9]\d)-", r"19\1-"),
        (r"^(\d\d)-", r"20\1-"),
        (r"^([\d-]+)(?:T|,? +(?:at )?)", r"\1 "),
        (r"\[.*", ""),
        ("(?:UTC|GMT)$", "Z"),
        (r"(:.*[+-]\d\d)$", r"\1:00"),
    )
    return _iso(_in_24_hours(values) if _any(values, "(?i:[ap]m)") else values)


def _written(values: pa.Array) -> pa.Array:
    values = _replaced(
        values,
        (f"^{_YEAR_FIRST}", r"\1-\2-\3"),
        (f"^{_DAY_THEN_NAME}", r"\3-\2-\1"),
        (f"^{_NAME_THEN_DAY}", r"\3-\1-\2"),
    )
    names = ((f"(?i)-{name}[a-z]*-", f"-{number}-") for number, name in enumerate(_MONTHS, 1))
    return _year_first(_replaced(values, *names) if _any(values, "-[a-zA-Z]") else values)


_BY_FORM: dict[str, Callable[[pa.Array], pa.Array]] = {
    "": _iso,
    "written": _written,
    "dmy": lambda values: _year_first(_replaced(values, (_THREE_NUMBERS, r"\3-\2-\1"))),
    "mdy": lambda values: _year_first(_replaced(values, (_THREE_NUMBERS, r"\3-\1-\2"))),
}
CLEANERS = {kind: _BY_FORM[kind.rpartition(" ")[0]] for kind in SHAPES}


def require_real_days(cleaned: pa.Array) -> None:
    """Raises `ArrowInvalid` for the 31st of February."""
    days = pc.replace_substring_regex(cleaned, r"[T ].*", "").unique()
    _replaced(days, (r"-(\d)-", r"-0\1-"), (r"-(\d)$", r"-0\1")).cast(pa.date32())


def timestamp_sql(text: str, zone: str | None) -> str:
    """From cleaned text. A time that names no zone is in this one; by default, in the session's."""
    if zone is None:
        return f"CAST({text} AS TIMESTAMP)"
    clock = f"CASE WHEN {text} NOT LIKE '%:%' THEN ' 00:00:00' WHEN {text} NOT LIKE '%:%:%' THEN ':00' ELSE '' END"
    has_zone = f"{text} RLIKE ':.*(Z|[+-][0-9][0-9]:?[0-9][0-9])$'"
    return f"CAST(IF({has_zone}, {text}, concat(rtrim({text}), {clock}, ' {zone}')) AS TIMESTAMP)"
