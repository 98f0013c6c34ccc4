"""Numbers as programs and spreadsheets write them, and the type that keeps all their digits."""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal
from enum import IntEnum
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.limits import DECIMAL_DIGITS

_DOUBLE_DIGITS = 15  # any number with no more comes back from a double as it was
_LONG_DIGITS = 18
_ROOM_TO_GROW = 12  # digits before the point, so that later files seldom need a wider type

# A leading zero marks a code, not a number.
_WHOLE = r"(?:0|[1-9]\d*)"
_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"
_SPACE = r" \x{a0}\x{202f}"
_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|RUB|KRW|SEK|NOK|DKK|PLN|CZK|HUF|TRY|ZAR|SGD|HKD|AED"
_UNIT = rf"(?:[A-Z]{{0,2}}\p{{Sc}}|\b(?:{_CODES})\b|kr\.?|zł|Kč|円|元|원|%)"


def _grouped(mark: str) -> str:
    return rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def _shown(number: str) -> str:
    """With a currency or a percent sign, and with its minus before it, after it or as brackets."""
    before, after = rf"(?:{_UNIT}[{_SPACE}]*)?", rf"(?:[{_SPACE}]*{_UNIT})?"
    signed = rf"[+\-−]?{before}{number}{after}|{before}(?:[\-−]{number}|{number}-|\({number}\)){after}"
    return rf"{signed}|\({before}{number}{after}\)|{_UNIT}[{_SPACE}]*-"


_IN_THOUSANDS = _grouped("'’")
_IN_LAKHS = r"[1-9]\d?(?:,\d\d)+,\d{3}"
SHAPES = {  # in order of preference
    "long": r"[+-]?(?:0|[1-9]\d{0,18})",
    "double": rf"[+-]?(?:{_WHOLE}(?:\.\d*)?|\.\d+){_EXPONENT}|NaN|[+-]?[Ii]nf(?:inity)?",
    "comma": rf"[+-]?(?:{_WHOLE}|{_grouped('.' + _SPACE)})(?:,\d+)?{_EXPONENT}",
    "grouped": rf"[+-]?(?:{_WHOLE}|{_grouped(',')})(?:\.\d+)?",
    "shown whole": _shown(f"(?:{_WHOLE}|{_grouped(_SPACE)}|{_IN_THOUSANDS})"),
    "shown grouped": _shown(rf"(?:{_WHOLE}|{_grouped(',' + _SPACE)}|{_IN_THOUSANDS}|{_IN_LAKHS})(?:\.\d+)?"),
    "shown comma": _shown(rf"(?:{_WHOLE}|{_grouped('.' + _SPACE)}|{_IN_THOUSANDS})(?:,\d+)?"),
}
# Values of the first kind are also of the others, with the same meaning, so these need not be tried.
IMPLIED = {"long": tuple(SHAPES), "grouped": ("shown grouped",), "comma": ("shown comma",)}


def _with_point(values: pa.Array) -> pa.Array:
    return pc.replace_substring(pc.replace_substring_regex(values, f"[.{_SPACE}]", ""), ",", ".")


def _as_plain(values: pa.Array, mark: str) -> pa.Array:
    digits = pc.replace_substring_regex(pc.replace_substring(values, "kr.", ""), f"[^0-9{mark}]", "")
    digits = pc.if_else(pc.equal(digits, ""), "0", pc.replace_substring(digits, mark, "."))
    is_negative = pc.and_(pc.match_substring_regex(values, r"[\-−(]"), pc.not_equal(digits, "0"))
    hundredths = pc.if_else(pc.match_substring(values, "%"), "e-2", "")
    return pc.binary_join_element_wise(pc.if_else(is_negative, "-", ""), digits, hundredths, "")


CLEANERS: dict[str, Callable[[pa.Array], pa.Array]] = {
    "long": lambda values: pc.utf8_ltrim(values, "+").cast(pa.int64()),
    "double": lambda values: values,
    "comma": _with_point,
    "grouped": lambda values: pc.replace_substring(values, ",", ""),
    "shown whole": lambda values: _as_plain(values, "."),
    "shown grouped": lambda values: _as_plain(values, "."),
    "shown comma": lambda values: _as_plain(values, ","),
}


def units(values: pa.Array) -> set[str]:
    """The currencies and percent signs that stand beside the numbers."""
    return set(pc.extract_regex(values, f"(?P<unit>{_UNIT})").drop_null().field("unit").unique().to_pylist())


class Loss(IntEnum):
    """What a double would do to a number."""

    NONE = 0
    SPELLING = 1  # it is a double that was printed with more digits than it needs
    DIGITS = 2


class Size(NamedTuple):
    whole: int = 0  # digits before the point
    scale: int = 0  # and after it
    loss: int = Loss.NONE

    def widened(self, other: Size) -> Size:
        return Size(*map(max, self, other))

    @property
    def sql_type(self) -> str | None:
        """None if only text keeps every digit.

        >>> Size(3, 2).sql_type, Size(20, 0, Loss.DIGITS).sql_type, Size(1, 18, Loss.DIGITS).sql_type
        ('double', 'decimal(38,0)', 'decimal(30,18)')
        """
        if self.loss and self.whole + self.scale <= DECIMAL_DIGITS:
            whole = max(self.whole, _ROOM_TO_GROW) if self.scale else DECIMAL_DIGITS
            return f"decimal({min(whole + self.scale, DECIMAL_DIGITS)},{self.scale})"
        return None if self.loss == Loss.DIGITS else "double"


def loss_as_double(text: str) -> Loss:
    """
    >>> [loss_as_double(own).name for own in ("0.30000000000000004", "0.10000000000000001", "9007199254740993")]
    ['NONE', 'SPELLING', 'DIGITS']
    """
    written, nearest = Decimal(text), float(text)
    if written == Decimal(repr(nearest)):
        return Loss.NONE
    digits = len(written.as_tuple().digits)
    if Decimal(f"{nearest:.{digits - 1}e}") != written:
        return Loss.DIGITS
    return Loss.NONE if "e" in text.lower() else Loss.SPELLING if digits <= 17 else Loss.DIGITS


def _worst_loss(values: pa.Array) -> Loss:
    """Most long fractions were printed from doubles, and Arrow prints them alike."""
    doubtful = values.filter(pc.not_equal(values, pc.utf8_ltrim(values.cast(pa.float64()).cast(pa.string()), "0")))
    worst = Loss.NONE
    for text in doubtful:
        if (worst := max(worst, loss_as_double(text.as_py()))) == Loss.DIGITS:
            break
    return worst


def _size_of_plain(values: pa.Array) -> Size:
    values = pc.if_else(pc.match_substring(values, "."), pc.utf8_rtrim(values, "0"), values)
    lengths, points = pc.binary_length(values), pc.find_substring(values, ".")
    wholes = pc.if_else(pc.less(points, 0), lengths, points)
    whole, scale = pc.max(wholes).as_py() or 0, max((pc.max(pc.subtract(lengths, wholes)).as_py() or 0) - 1, 0)
    if whole > _LONG_DIGITS:
        return Size(whole, scale, Loss.DIGITS)
    return Size(whole, scale, _worst_loss(values.filter(pc.greater(lengths, _DOUBLE_DIGITS))))


def _size_of_one(text: str) -> Size:
    if not (number := Decimal(text)).is_finite():
        return Size(whole=0 if number.is_nan() else DECIMAL_DIGITS + 1)
    return Size(max(number.adjusted() + 1, 0), max(-int(number.as_tuple().exponent), 0), loss_as_double(text))


def size_of(cleaned: pa.Array) -> Size:
    """
    >>> size_of(pa.array(["-12.50", "1e-3", "0.25"]))
    Size(whole=2, scale=3, loss=0)
    """
    if pa.types.is_integer(cleaned.type):
        digits = max(len(str(abs(end))) for end in pc.min_max(cleaned).as_py().values())
        return Size(digits) if digits <= _DOUBLE_DIGITS else size_of(cleaned.cast(pa.string()))
    values = pc.utf8_ltrim(cleaned, "+-")
    has_letters = pc.match_substring_regex(values, "[eEnN]")
    size = _size_of_plain(pc.utf8_ltrim(values.filter(pc.invert(has_letters)), "0"))
    for text in values.filter(has_letters).unique().to_pylist():
        size = size.widened(_size_of_one(text))
    return size._replace(loss=int(size.loss))
