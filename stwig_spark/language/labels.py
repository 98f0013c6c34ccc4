"""What an element asks of its labels: one of some choices, each a label or a tuple of them that it must all have."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product

from stwig_spark import limits
from stwig_spark.errors import PatternError

Choice = str | tuple[str, ...]
Labels = tuple[Choice, ...] | None  # sorted; None allows any label, a missing one too


def required(choice: Choice) -> tuple[str, ...]:
    return (choice,) if isinstance(choice, str) else choice


def either(choices: Iterable[Choice]) -> Labels:
    """In one spelling, and without a choice that asks for more than another."""
    sets = {frozenset(required(choice)) for choice in choices}
    needed = sorted(
        tuple(sorted(labels)) for labels in sets if len(labels) == 1 or not any(other < labels for other in sets)
    )
    return tuple(labels if labels[1:] else labels[0] for labels in needed)


def both(one: Labels, other: Labels) -> Labels:
    """
    >>> both(("X", "Y"), ("Y", "Z"))
    (('X', 'Z'), 'Y')
    """
    if one is None or other is None or one == other:
        return one or other
    shared = set(one) & set(other)
    rests = [[required(choice) for choice in labels if choice not in shared] for labels in (one, other)]
    if len(rests[0]) * len(rests[1]) > limits.LABEL_CHOICES:
        raise PatternError(f"a vertex's labels may combine in {limits.LABEL_CHOICES:,} ways; these do in more")
    return either([*shared, *(left + right for left, right in product(*rests))])


def single(labels: Labels) -> tuple[str, ...]:
    """The choices that an element with one label can meet."""
    return tuple(choice for choice in labels or () if isinstance(choice, str))


def mentioned(labels: Labels) -> set[str]:
    return {label for choice in labels or () for label in required(choice)}


def caption_of(labels: Labels) -> str:
    return "|".join("&".join(required(choice)) for choice in labels or ())
