"""The aggregates. Each is one or more of Spark's, and an expression that finishes it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from stwig_spark.limits import DECIMAL_DIGITS
from stwig_spark.planner.cypher import temporal
from stwig_spark.planner.cypher.comparisons import grouping_key, sort_key
from stwig_spark.planner.cypher.elements import identity
from stwig_spark.planner.cypher.functions import require_arguments
from stwig_spark.planner.cypher.types import (
    ELEMENTS,
    FLOAT,
    INTEGER,
    NUMBERS,
    Refusal,
    Type,
    decimal,
    digits_of,
    list_of,
)
from stwig_spark.planner.cypher.values import (
    Value,
    as_float,
    choose,
    column,
    failure,
    null,
    require,
    require_order,
    unless_null,
    variable,
)
from stwig_spark.planner.nodes import Measure

NAMES = (
    "count(*)",
    "count",
    "sum",
    "avg",
    "min",
    "max",
    "collect",
    "stdev",
    "stdevp",
    "percentilecont",
    "percentiledisc",
)


@dataclass
class Aggregates:
    """Those of one `WITH` or `RETURN`. If the rows have an order, `position` is the column that says how."""

    new_name: Callable[[str], str]
    position: str | None = None
    fills_empty_groups: bool = False  # a group with no rows will have a null for each measure
    wraps: bool = False  # Spark would let a sum overflow in silence
    measures: list[Measure] = field(default_factory=list)

    def measure(self, function: str, argument: Value | None, kind: Type, distinct: bool = False, by: str = "") -> Value:
        wanted = Measure("", function, argument.sql if argument else "", distinct, by, kind.kind == "decimal")
        known = next((measure for measure in self.measures if replace(measure, name="") == wanted), None)
        if known is None:
            self.measures.append(known := replace(wanted, name=self.new_name(function)))
        return column(known.name, kind)

    def of(self, name: str, arguments: Sequence[Value], distinct: bool) -> Value:
        takes = 0 if name == "count(*)" else 2 if name.startswith("percentile") else 1
        require_arguments(name, len(arguments), takes, takes)
        if name in ("count(*)", "count"):
            return self._count(arguments[0] if arguments else None, distinct)
        if name == "collect":
            return self._collect(arguments[0], distinct)
        if name in ("min", "max"):
            return self._extreme(name, arguments[0])
        if name == "sum" and arguments[0].kind == "duration" and not distinct:
            return temporal.total(arguments[0], lambda value: self._sum(value, False))
        number = require(arguments[0], f"{name}()", *NUMBERS)
        number = null(INTEGER) if number.kind == "null" else number
        if name == "sum":
            return self._sum(number, distinct)
        number = as_float(number) if number.kind == "mixed" else number
        if name == "avg":
            whole, scale = digits_of(number.type)
            return self.measure(
                "avg", number, decimal(whole, scale + 4) if number.kind == "decimal" else FLOAT, distinct
            )
        if name.startswith("percentile"):
            return self._percentile(name, number, arguments[1], distinct)
        deviation = self.measure("stddev_pop" if name == "stdevp" else "stddev_samp", number, FLOAT, distinct)
        return Value(f"coalesce({deviation}, 0e0)", FLOAT)

    def _count(self, value: Value | None, distinct: bool) -> Value:
        if value and distinct:
            value = identity(value) if value.kind in ELEMENTS else grouping_key(value)
        is_never_null = value and value.parts and not distinct
        count = self.measure("count", None if is_never_null else value, INTEGER, distinct)
        return Value(f"coalesce({count}, 0)", INTEGER) if self.fills_empty_groups else count

    def _sum(self, number: Value, distinct: bool) -> Value:
        if number.kind != "mixed":
            return self._total(number, distinct)
        kinds = dict(number.type.fields)
        floats = self.measure("count", number.part("float"), INTEGER)
        exact = number.part("decimal" if "decimal" in kinds else "integer")
        return choose([(f"{floats} > 0", self._sum(as_float(number), distinct))], self._sum(exact, distinct))

    def _total(self, number: Value, distinct: bool) -> Value:
        if number.kind == "float":
            return Value(f"coalesce({self.measure('sum', number, FLOAT, distinct)}, 0)", FLOAT)
        whole, scale = digits_of(number.type)
        kind = (
            decimal(min(whole + 10, max(DECIMAL_DIGITS - scale, whole)), scale) if number.kind == "decimal" else INTEGER
        )
        if not self.wraps:
            return Value(f"coalesce({self.measure('sum', number, kind, distinct)}, 0)", kind)
        # `try_sum` gives null for an overflow, as it does for no values.
        total, count = self.measure("try_sum", number, kind, distinct), self.measure("count", number, INTEGER)
        return Value(f"coalesce({total}, CASE WHEN {count} > 0 THEN {failure('a sum overflows')} ELSE 0 END)", kind)

    def _extreme(self, name: str, value: Value) -> Value:
        require_order(value)
        key = sort_key(value)
        if value.kind == "null":
            return null()
        return (
            self.measure(name, value, value.type)
            if key is value
            else self.measure(f"{name}_by", value, value.type, by=key.sql)
        )

    def _collect(self, value: Value, distinct: bool) -> Value:
        if distinct and grouping_key(value) is not value:
            raise Refusal("collect(DISTINCT ...) of integers mixed with floats is not supported; use toFloat()")
        value, kind = null(INTEGER) if value.kind == "null" else value, list_of(value.type)
        if value.kind == "integer" and value.constant is None:
            kind = list_of(INTEGER)
        if self.position is None:
            found = self.measure("collect_list", value, kind, distinct).sql
        else:
            placed = Value(f"named_struct('place', {column(self.position, INTEGER)}, 'item', {value})", value.type)
            pairs = self.measure("collect_list", unless_null(placed, value), kind)
            found = f"array_sort({pairs}, (_one, _other) -> CAST(signum(_one.place - _other.place) AS INT)).item"
            found = f"array_distinct({found})" if distinct else found
        return Value(f"coalesce({found}, array())" if self.fills_empty_groups else found, kind)

    def _percentile(self, name: str, number: Value, share: Value, distinct: bool) -> Value:
        """Spark's own takes only a constant share, and gives a float."""
        problem = "a percentile must be between 0.0 and 1.0"
        if require(share, "a percentile", *NUMBERS).is_constant and not 0 <= (share.constant or 0) <= 1:
            raise Refusal(f"{problem}, not {share.constant}")
        share = as_float(share)
        if not share.is_constant:
            greatest, least = (self.measure(function, share, FLOAT) for function in ("max", "min"))
            share = Value(f"CASE WHEN {least} < 0 OR {greatest} > 1 THEN {failure(problem)} ELSE {least} END", FLOAT)

        def picked(ordered: Value) -> Value:
            if name == "percentiledisc":
                place = f"CAST(greatest(ceil({share} * array_size({ordered})) - 1, 0) AS INT)"
                return Value(f"get({ordered}, {place})", number.type)
            place = f"({share} * (array_size({ordered}) - 1))"
            low, high = (f"CAST(get({ordered}, CAST({end}({place}) AS INT)) AS DOUBLE)" for end in ("floor", "ceil"))
            return Value(f"({low} + ({high} - {low}) * ({place} - floor({place})))", FLOAT)

        numbers = self.measure("collect_list", number, list_of(number.type), distinct)
        ordered = variable(numbers.type, numbers, share)
        result = picked(ordered)
        return Value(f"get(transform(array(sort_array({numbers})), {ordered} -> {result}), 0)", result.type)
