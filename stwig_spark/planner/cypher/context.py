"""What all the parts of one query share while it is bound."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

from stwig_spark import limits
from stwig_spark.errors import PatternError, listing
from stwig_spark.language.elements import Vertex
from stwig_spark.language.expr import Expr
from stwig_spark.language.labels import Labels
from stwig_spark.language.tokens import error_at
from stwig_spark.language.tree import Syntax
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.cypher import temporal
from stwig_spark.planner.cypher.elements import Elements
from stwig_spark.planner.cypher.types import Refusal, Shape
from stwig_spark.planner.cypher.values import Value, array, null, scalar, struct


def value_of(given: Any, depth: int = 0) -> Value:
    """A parameter's."""
    if depth > limits.WHERE_NESTING:
        raise Refusal(f"a parameter may be nested {limits.WHERE_NESTING} deep")
    if isinstance(given, datetime.date | datetime.timedelta):
        return null() if given != given else temporal.of_python(given)  # pandas' NaT
    if type(given).__module__.split(".")[0] in ("numpy", "pandas") and hasattr(given, "tolist"):
        is_time = getattr(getattr(given, "dtype", None), "kind", "") in ("m", "M")
        return value_of((given.astype(f"{given.dtype.kind}8[us]") if is_time else given).tolist(), depth + 1)
    if given is None or isinstance(given, bool | Decimal):
        return null() if given is None else scalar(given)
    if isinstance(given, str | Real):
        return scalar(
            str.__str__(given)
            if isinstance(given, str)
            else int(given)
            if isinstance(given, Integral)
            else float(given)
        )
    if isinstance(given, Mapping) and all(isinstance(key, str) for key in given):
        return struct({key: value_of(entry, depth + 1) for key, entry in given.items()})
    if isinstance(given, list | tuple | set | frozenset | range):
        return array([value_of(entry, depth + 1) for entry in given])
    raise Refusal(
        f"a parameter cannot be {type(given).__name__}; give numbers, text, dates, lists or maps with text keys"
    )


class BoundEdge(NamedTuple):
    """An edge that every row has. Its ends go by their columns, the source first."""

    value: Value
    labels: Labels
    is_directed: bool
    ends: tuple[str, ...]
    vertices: tuple[Vertex, ...]
    seeds: tuple[Any, ...]
    conditions: tuple[Expr, ...]  # that read no more than it and its ends


@dataclass
class Context:
    text: str
    parameters: Mapping[str, Any]
    values: dict[str, Value]  # of the parameters, which are kept from one binding of a query to the next
    now: datetime.datetime
    catalog: Catalog
    warn: Callable[[str], None]
    # For a scan: the condition on its new edges, and the column that it has added to tell them.
    new_edges: tuple[Expr, ...] = ()
    marker: str | None = None
    is_strict: bool = False  # a property that no column has is refused
    collects: bool = False  # the query makes a list of rows, which then shows their order
    regexes: dict[str, PatternError] = field(default_factory=dict)  # its constant ones, each with the error if invalid
    shapes: dict[str, Shape] = field(default_factory=dict)  # of each element of each pattern
    edges: dict[str, BoundEdge] = field(default_factory=dict)  # by their columns
    _taken: set[str] = field(default_factory=lambda: {"found", "key", "count"})  # the columns of a search's counts

    @cached_property
    def elements(self) -> Elements:
        return Elements(self.catalog, self.lacks, self.marker)

    def draft(self) -> Context:
        """In which names can be taken without any being used up here."""
        return replace(self, shapes={}, _taken=set(self._taken))

    def lacks(self, problem: str) -> None:
        if self.is_strict:
            raise Refusal(problem)
        self.warn(problem)

    def new_name(self, wish: str) -> str:
        """For a column. No two are alike even to Spark, which ignores letter case."""
        stem = wish if re.fullmatch(r"[A-Za-z]\w{0,40}", wish, re.ASCII) else ""
        name, number = stem, 0
        while not name or name.lower() in self._taken:
            name, number = f"{stem}_{number + 1}", number + 1
        self._taken.add(name.lower())
        return name

    @cached_property
    def wraps(self) -> bool:
        """Whether Spark lets an integer overflow in silence."""
        return not self.catalog.is_ansi()

    def parameter(self, name: str) -> Value:
        if name not in self.parameters:
            raise Refusal(f"the parameter {name!r} is missing; those given are {listing(self.parameters)}")
        if name not in self.values:
            self.values[name] = value_of(self.parameters[name])
        return self.values[name]

    def written(self, tree: Syntax) -> str:
        return " ".join(self.text[slice(*tree.span)].split())

    def fail(self, tree: Syntax, problem: str) -> PatternError:
        return error_at(self.text, tree.span[0], problem)

    @contextmanager
    def at(self, tree: Syntax) -> Iterator[None]:
        try:
            yield
        except Refusal as refusal:
            raise self.fail(tree, str(refusal)) from None
