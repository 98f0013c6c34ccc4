"""From a sample of a delimited file: what separates its fields."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.sources.files.options import SPACES
from stwig_spark.sources.files.records import cells_of
from stwig_spark.text import printable

NUMBER = re.compile(r"[+-]?[\d.,]*\d(?:[eE][+-]?\d+)?")


def likeliest_separator(records: Sequence[str], least_width: int) -> str:
    """The one that gives most rows the same number of fields; commas may be decimal, so they yield on a tie."""
    body = [record for record in records if record.strip() and record[0] not in "#%"]

    def score(separator: str) -> float:
        rows = [cells for record in body if any(cells := cells_of(record, separator))]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        agreeing = max(widths.values(), default=0)
        return (agreeing + sum(widths.values())) / 2 / max(len(rows), 1) * (0.45 if separator == SPACES else 1)

    scores = {separator: score(separator) for separator in ("\t", ";", "|", ",", SPACES)}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > (0.4 if least_width < 2 else 0) else ","


def mixes_tabs_and_spaces(records: Sequence[str]) -> bool:
    """As in `1<tab>2 1 100`, and unlike `New York<tab>Los Angeles`."""
    body = [record for record in records if record.strip() and record[0] not in "#%"]
    words, cells = [record.split() for record in body], [record.strip().split("\t") for record in body]
    if len(set(map(len, words))) != 1 or len(words[0]) < 2 or any('"' in record for record in body):
        return False
    if len(set(map(len, cells))) > 1:
        return True
    if any(len(cell) < 2 or (" " in cell[0].strip()) == (" " in cell[1].strip()) for cell in cells):
        return False
    is_linked = {word[0] for word in words} & {word[1] for word in words}
    return all(NUMBER.fullmatch(word) for line in words for word in line[2 if is_linked else 0 :])


def require_one_separator(path: str, rows: Sequence[list[str]]) -> None:
    """`1,2 5` would be an edge to "2 5"."""
    ends = [sorted(len(re.split(r"[\s;|]+", cell)) for cell in cells[:2]) for cells in rows]
    are_numbers = all(re.fullmatch(r"\d[\d.\s;|]*", cell) for cells in rows for cell in cells[:2])
    if rows and are_numbers and all(end[0] == 1 < end[-1] for end in ends):
        raise GraphDataError(
            f"{path}: {printable(listing(rows[0][:2]))} seem to have two kinds of separator; save the file with "
            "one, or name the real one with separator= (--separator)"
        )
