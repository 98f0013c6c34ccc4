"""What a column of text holds, judged on every one of its values.

A *kind* is a way of writing values, such as numbers with a decimal comma. A column has the first kind that all its
values fit.
"""

from __future__ import annotations

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.sources.files import dates, numbers
from stwig_spark.sources.files.numbers import Size

_ID_SHAPES = {
    "id": r"0|-?[1-9]\d{0,18}",
    "float id": r"(?:0|-?[1-9]\d{0,18})|(?:0|-?[1-9]\d{0,15})\.0+",  # as pandas writes a column with a gap
}
_SHAPES = {**_ID_SHAPES, **numbers.SHAPES, "boolean": "(?i:true|false)", **dates.SHAPES}
KINDS = tuple(_SHAPES)  # in order of preference
ID_KINDS = tuple(_ID_SHAPES)
VALUE_KINDS = KINDS[len(ID_KINDS) :]
_IMPLIED = {"id": ID_KINDS, **numbers.IMPLIED, **dates.IMPLIED}
_CLEANERS: dict[str, Callable[[pa.Array], pa.Array]] = {
    "id": lambda values: values.cast(pa.int64()),
    "float id": lambda values: pc.replace_substring_regex(values, r"\.0+$", "").cast(pa.int64()),
    "boolean": lambda values: values,
    **numbers.CLEANERS,
    **dates.CLEANERS,
}
NO_VALUE = ("NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "nan", "\\N", "<NA>", "NaT", "-", "--", "–", "—")
_NO_VALUE = pa.array(NO_VALUE)

_SAMPLED_VALUES = 200
_CODE = re.compile(r"0\d+", re.ASCII)
# A *trait* is something that some value shows, where a kind must hold for all.
TRAITS = {
    "fraction": r"^-?\d+\.\d+$",
    "exponent": r"^-?\d(?:[.,]\d+)?[eE]\+\d\d$",
    "nanoseconds": r":\d\d\.\d{6}0*[1-9]",
    "short year": dates.SHORT_YEAR,
    "semicolon": ";",
    "directed": "^(?i:directed)$",
    "undirected": "^(?i:undirected|mutual)$",
}


class Mixture(NamedTuple):
    """How many distinct values of each sort a sample of a column has."""

    numbers: int = 0
    dates: int = 0
    others: int = 0
    codes: int = 0  # digits after a leading zero


class Evidence(NamedTuple):
    """What a column of text has shown so far."""

    fitting: list[str]  # the kinds that all its values fit
    example: str | None = None  # of those values, if it has any
    traits: Sequence[str] = ()
    units: Sequence[str] = ()
    sizes: Sequence[tuple[str, Size]] = ()  # of its numbers, as each kind reads them
    mixture: Mixture = Mixture()
    odd: str | None = None  # a value that is not written as the others are

    @property
    def mostly(self) -> str | None:
        """What a column that fits no kind holds all the same: "numbers" or "dates"."""
        most, what = max((self.mixture.dates, "dates"), (self.mixture.numbers, "numbers"))
        return what if most and most >= self.mixture.others and not (self.fitting or self.mixture.codes) else None

    def without_values(self) -> Evidence:
        return self._replace(example=self.example and "", odd=None)

    def joined(self, other: Evidence) -> Evidence:
        fitting, ours, theirs = sorted({*self.fitting} & {*other.fitting}), dict(self.sizes), dict(other.sizes)
        sizes = [
            (kind, Size(*ours.get(kind, ())).widened(Size(*theirs.get(kind, ()))))
            for kind in fitting
            if kind in numbers.SHAPES
        ]
        traits, units = sorted({*self.traits, *other.traits}), sorted({*self.units, *other.units})
        example, mixture = self.example or other.example, Mixture(*map(max, self.mixture, other.mixture))
        example = self.example if example is None else example
        odd = self.odd or other.odd or (None if fitting else other.example or self.example)
        return Evidence(fitting, example, traits, units, sizes, mixture, odd)


def cleaned(values: pa.Array, kind: str | None) -> pa.Array:
    """Integers, or text that Spark casts to the kind's type."""
    if kind is None:
        return values
    return _CLEANERS[kind](values if kind in ID_KINDS else pc.if_else(pc.is_in(values, _NO_VALUE), None, values))


@cache
def _roughly(kind: str) -> re.Pattern[str]:
    """Arrow compiles an expression at each call, which a table of thousands of columns would feel."""
    shape = re.sub(r"\\x\{(\w+)\}", lambda found: chr(int(found[1], 16)), _SHAPES[kind])
    return re.compile(shape.replace(r"\p{Sc}", r"[^\w\s.,()+-]"), re.ASCII)


def _fits(values: pa.Array, kind: str) -> bool:
    if not all(_roughly(kind).fullmatch(text) for text in values[:8].to_pylist()):
        return False
    if not pc.all(pc.match_substring_regex(values, f"^(?:{_SHAPES[kind]})$"), min_count=0).as_py():
        return False
    try:
        if kind in dates.SHAPES:
            dates.require_real_days(cleaned(values, kind))
        elif kind in (*ID_KINDS, "long"):
            cleaned(values, kind)
    except pa.ArrowInvalid:
        return False
    return True


def _present(values: pa.Array) -> pa.Array:
    return values.filter(pc.invert(pc.is_in(values, _NO_VALUE))).drop_null()


def _sort_of(text: str) -> str:
    """As `Mixture` names it."""
    if _CODE.fullmatch(text):
        return "codes"
    if not re.search(r"\d", text[:40]):
        return "others"
    if any(_roughly(kind).fullmatch(text) for kind in numbers.SHAPES):
        return "numbers"
    is_date = re.match(dates.LOOKS_LIKE, text) or any(_roughly(kind).fullmatch(text) for kind in dates.SHAPES)
    return "dates" if is_date else "others"


def _odd_one_out(distinct: pa.Array, kinds: Collection[str]) -> str:
    """One that is no number or date; or else the first that shares no kind with those before it."""
    if other := next((text for text in distinct[:_SAMPLED_VALUES].to_pylist() if _sort_of(text) == "others"), None):
        return other

    def fit(count: int) -> bool:
        return any(_fits(distinct[:count], kind) for kind in kinds)

    return distinct[bisect_left(range(1, len(distinct)), True, key=lambda count: not fit(count))].as_py()


def _with_mixture(found: Evidence, values: pa.Array, kinds: Collection[str]) -> Evidence:
    if found.fitting:
        count = len(set(values[:_SAMPLED_VALUES].to_pylist()))
        sort = "dates" if found.fitting[0] in dates.SHAPES else "numbers" if found.sizes else "others"
        return found._replace(mixture=Mixture(**{sort: count}))
    distinct = values.unique()
    found = found._replace(mixture=Mixture(**Counter(map(_sort_of, distinct[:_SAMPLED_VALUES].to_pylist()))))
    return found._replace(odd=_odd_one_out(distinct, kinds)[:40] if found.mostly else found.example)


def evidence_of(values: pa.Array, kinds: Collection[str], traits: Collection[str] = ()) -> Evidence:
    """Of these kinds and traits. `NA` is a name among ids, and no value elsewhere."""
    are_ids = "id" in kinds or "float id" in kinds
    values = values.drop_null() if are_ids else _present(values)
    if not len(values):
        return Evidence(list(kinds))
    fitting: set[str] = set()
    sizes: dict[str, Size] = {}
    units: set[str] = set()
    for kind in (kind for kind in KINDS if kind in kinds):
        if kind in fitting or not _fits(values, kind):
            continue
        alike = [candidate for candidate in (kind, *_IMPLIED.get(kind, ())) if candidate in kinds]
        fitting.update(alike)
        if kind in numbers.SHAPES:
            sizes |= dict.fromkeys(alike, numbers.size_of(cleaned(values, kind)))
        if kind.startswith("shown"):
            units = numbers.units(values)
    sought = [*traits, *(["short year"] if fitting & {"dmy timestamp", "mdy timestamp"} else [])]
    sought += ["nanoseconds"] if fitting & dates.SHAPES.keys() else []
    shown = [] if fitting & {"id", "long"} else [name for name in sought if _shows(values, name)]
    found = Evidence(sorted(fitting), values[0].as_py()[:40], shown, sorted(units), list(sizes.items()))
    return found if are_ids or not kinds else _with_mixture(found, values, kinds)


def _shows(values: pa.Array, trait: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(values, TRAITS[trait])).as_py())
