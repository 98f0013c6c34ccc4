"""From an expression's tree to its value, among the variables in scope."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce

from stwig_spark import limits
from stwig_spark.errors import listing, nearest
from stwig_spark.language import tree
from stwig_spark.language.elements import FIRST, PREV
from stwig_spark.language.steps import step_name
from stwig_spark.language.tree import HIDDEN, Syntax
from stwig_spark.planner.cypher import aggregates, functions, lists, temporal
from stwig_spark.planner.cypher.arithmetic import calculated, negated, widened
from stwig_spark.planner.cypher.comparisons import can_compare, compared, contained
from stwig_spark.planner.cypher.context import Context
from stwig_spark.planner.cypher.types import (
    BOOLEAN,
    ELEMENTS,
    MOMENTS,
    NUMBERS,
    Refusal,
    Type,
    common,
    decimal,
    list_of,
)
from stwig_spark.planner.cypher.values import (
    Value,
    array,
    choose,
    column,
    converted,
    for_each_kind,
    null,
    once,
    require,
    scalar,
    struct,
    truth,
    unless_null,
)
from stwig_spark.text import sql_text, unbackticked

Scope = Mapping[str, Value]
ENDS = ("startnode", "endnode")
_ON_STRINGS = {"STARTS WITH": "startswith({}, {})", "ENDS WITH": "endswith({}, {})", "CONTAINS": "contains({}, {})"}
_ON_STRINGS["=~"] = "regexp_like({}, concat(" + sql_text(r"\A(?:") + ", {}, " + sql_text(r")\z") + "))"
_MOST_WIDENINGS = 4
_REDUCED = decimal(20, 18)  # the total of a reduce()


def aggregate_calls(expression: Syntax) -> Iterator[tree.Call]:
    """The outermost ones, but for those in a subquery or in what is done for each item of a list."""
    if isinstance(expression, tree.Call) and expression.name in aggregates.NAMES:
        yield expression
    elif isinstance(expression, tree.Comprehension | tree.Reduce):
        yield from aggregate_calls(expression.source)
        yield from aggregate_calls(expression.initial) if isinstance(expression, tree.Reduce) else ()
    elif not isinstance(expression, tree.Subquery):
        for child in tree.children(expression):
            yield from aggregate_calls(child)


def needs_join(expression: Syntax) -> bool:
    return any(isinstance(node, tree.Subquery) or getattr(node, "name", None) in ENDS for node in tree.walk(expression))


@dataclass(frozen=True)
class Expressions:
    context: Context
    scope: Scope
    # Joins a subquery, or an edge's end, to the rows, and gives its value.
    join: Callable[[tree.Subquery | tree.Call, Expressions], Value] | None = None
    known: Mapping[Syntax, Value] = field(default_factory=dict)  # the aggregates and the keys of their groups
    dropped: Mapping[str, str] = field(default_factory=dict)  # why some variables are no longer in scope
    steps: tuple[str, ...] = ()  # the variables that stand for one step of a path

    def condition(self, expression: Syntax, strict: bool = False) -> Value:
        """Unless it is `strict`, it may be null where it should be false."""
        with self.context.at(expression):
            if isinstance(expression, tree.Subquery) and expression.is_bare:
                return self._joined(expression)
            found = require(self.value(expression, strict), "a condition", "boolean")
        return null(BOOLEAN) if found.kind == "null" else found

    def value(self, expression: Syntax, strict: bool = True) -> Value:
        is_in_scope = isinstance(expression, tree.Variable) and expression.name in self.scope
        if self.known and not is_in_scope and expression in self.known:
            return self.known[expression]
        with self.context.at(expression):
            found = self._value(expression, strict)
            if len(found.sql) > limits.SQL_CHARACTERS:
                raise Refusal("this expression is too large for Spark; for millions of ids, use `match` with seeds")
            return found

    def _value(self, expression: Syntax, strict: bool) -> Value:
        match expression:
            case tree.Constant(value=value):
                return null() if value is None else scalar(value)
            case tree.Parameter(name=name):
                return self.context.parameter(name)
            case tree.Variable(name=name):
                return self._variable(name)
            case tree.Property(owner=owner, name=name):
                return self._id_of_end(owner, name) or for_each_kind(partial(self._property, name), self.value(owner))
            case tree.HasLabels(owner=owner, labels=labels):
                element = require(self.value(owner), "a test of labels", *ELEMENTS)
                has_labels = partial(self.context.elements.has_labels, labels=labels, strict=strict)
                return null(BOOLEAN) if element.kind == "null" else for_each_kind(has_labels, element)
            case tree.ListOf(items=items):
                return array(list(map(self.value, items)))
            case tree.MapOf():
                return self._map(expression)
            case tree.Operation():
                return self._operation(expression, strict)
            case tree.Call():
                return self._call(expression)
            case tree.Case(branches=branches, otherwise=otherwise):
                cases = [(self.condition(test).sql, self.value(result)) for test, result in branches]
                return choose(cases, self.value(otherwise))
            case tree.Comprehension():
                return self._comprehension(expression, strict)
            case tree.Reduce():
                return self._reduce(expression)
        assert isinstance(expression, tree.Subquery)
        if expression.is_bare:
            raise Refusal("a pattern by itself is only a condition; for a value, write EXISTS { ... } or COUNT { ... }")
        return self._joined(expression)

    def _joined(self, expression: tree.Subquery | tree.Call) -> Value:
        if self.join is None:
            what = "a pattern" if isinstance(expression, tree.Subquery) else "an edge's end"
            raise Refusal(f"{what} is not supported here: not for each item of a list, nor for each step of a path")
        return self.join(expression, self)

    def _variable(self, name: str) -> Value:
        if name in self.scope:
            return self.scope[name]
        visible = [known for known in self.scope if not known.startswith(HIDDEN)]
        raise Refusal(
            self.dropped.get(name) or f"the variable {name!r} is not defined; in scope are {listing(visible)}"
        )

    def _property(self, name: str, owner: Value) -> Value:
        if owner.kind in ELEMENTS:
            return self.context.elements.property_of(owner, name)
        if owner.kind == "dictionary":
            return Value(f"try_element_at({owner}, {sql_text(name)})", owner.type.item)
        if owner.kind in (*MOMENTS, "duration"):
            return temporal.component(owner, name)
        if owner.kind not in ("map", "null"):
            raise Refusal(f"only a vertex, an edge, a map or a time has properties, not {owner.type}")
        if name in (keys := dict(owner.type.fields)):
            return owner.part(name)
        if owner.kind == "map" and not owner.parts:
            self.context.lacks(f"this map has no key {name!r}; the nearest are {listing(nearest(name, keys))}")
        return null()

    def _id_of_end(self, owner: Syntax, name: str) -> Value | None:
        """`startNode(t).id` is a column of the edge, and needs no look-up."""
        schema = self.context.catalog.schema
        if schema.knows_tables or not (isinstance(owner, tree.Call) and owner.name in ENDS):
            return None
        if self.context.elements.column_of(Type("vertex"), name) != schema.id:
            return None
        if len(owner.arguments) != 1 or (edge := self.value(owner.arguments[0])).kind != "edge":
            return None
        end = self.context.elements.column(edge, schema.src if owner.name == ENDS[0] else schema.dst)
        return end.part("id") if schema.typed else end

    def _map(self, expression: tree.MapOf) -> Value:
        entries = {name: self.value(entry) for name, entry in expression.entries}
        if expression.projects is None:
            return struct(entries)
        owner = require(self.value(expression.projects), "a map projection", *ELEMENTS, "map")
        if expression.takes_all and owner.kind in ELEMENTS:
            entries = self.context.elements.properties(owner) | entries
        elif expression.takes_all:
            entries = {name: owner.part(name) for name, _ in owner.type.fields} | entries
        return unless_null(struct(entries), owner)

    def _operation(self, expression: tree.Operation, strict: bool) -> Value:
        operator = expression.operator
        if operator in ("AND", "OR"):
            return truth(
                "(" + f" {operator} ".join(self.condition(operand, strict).sql for operand in expression.operands) + ")"
            )
        if operator in ("NOT", "XOR"):
            sides = [self.condition(operand, strict=True).sql for operand in expression.operands]
            return truth(f"(NOT {sides[0]})" if operator == "NOT" else reduce("({} <> {})".format, sides))
        first, *others = map(self.value, expression.operands)
        if operator.startswith("IS "):
            return truth(f"({first} {operator})")
        if operator.startswith("sign"):
            return (
                negated(first, self.context.wraps)
                if operator[-1] == "-"
                else require(first, "a sign", *NUMBERS, "duration")
            )
        if operator in ("index", "slice"):
            return for_each_kind(self._indexed if operator == "index" else lists.sliced, first, *others)
        (second,) = others
        if operator == "IN":
            self._warn_if_unlike(expression, "=", first.type, second.type.item)
            return contained(first, second)
        if operator == "=~" and isinstance(regex := second.constant, str):
            problem = f"{regex!r} is not a valid regular expression"
            self.context.regexes[regex] = self.context.fail(expression.operands[1], problem)
        if operator in _ON_STRINGS:
            return for_each_kind(partial(_on_strings, operator), first, second)
        if operator in "+-*/%^":
            return calculated(operator, first, second, self.context.wraps)
        self._warn_if_unlike(expression, operator, first.type, second.type)
        return compared(operator, first, second, strict)

    def _warn_if_unlike(self, expression: Syntax, operator: str, left: Type, right: Type) -> None:
        if not can_compare(operator, left, right) and not (left.doubt or right.doubt):
            self.context.warn(
                f"{self.context.written(expression)[:200]!r} compares {left} with {right}, which Cypher holds to be "
                + ("unequal" if operator in ("=", "<>") else "in no order, so it is never true")
            )

    def _indexed(self, owner: Value, index: Value) -> Value:
        if "null" in (owner.kind, index.kind) or owner.kind == "list":
            return lists.item_at(owner, index) if owner.kind == "list" else null()
        require(owner, "an index", "list", "map", "dictionary", *ELEMENTS)
        if isinstance(require(index, "a map's key", "string").constant, str):
            return self._property(index.constant, owner)
        if owner.kind == "dictionary":
            return Value(f"try_element_at({owner}, {index})", owner.type.item)
        names = self.context.elements.columns(owner.type) if owner.kind in ELEMENTS else dict(owner.type.fields)
        return choose(
            [("false", null()), *((f"{index} = {sql_text(name)}", self._property(name, owner)) for name in names)]
        )

    def _call(self, call: tree.Call) -> Value:
        name, arguments = call.name, call.arguments
        if name in aggregates.NAMES:
            raise Refusal(
                "an aggregate is not allowed here; it stands in WITH or RETURN, outside any other aggregate, and "
                "WHERE or ORDER BY may then use it by its name"
            )
        if name not in (*functions.NAMES, *ENDS, PREV, FIRST, "exists", "timestamp"):
            written, known = self.context.written(call).split("(")[0].strip(), (*functions.NAMES, *aggregates.NAMES)
            raise Refusal(f"the function {written!r} is not supported; the nearest are {listing(nearest(name, known))}")
        if call.distinct:
            raise Refusal(f"DISTINCT goes only with an aggregate, which {name}() is not")
        if not arguments and name in (*temporal.KINDS, "timestamp"):
            now = temporal.of_python(self.context.now)
            return (
                temporal.moment(temporal.KINDS[name], now)
                if name != "timestamp"
                else scalar(int(self.context.now.timestamp() * 1000))
            )
        if name in functions.NAMES:
            return functions.called(name, list(map(self.value, arguments)), self.context.elements)
        functions.require_arguments(name, len(arguments), *[int(name != "timestamp")] * 2)
        if name in ENDS:
            return self._joined(call)
        return self._exists(arguments[0]) if name == "exists" else self._other_step(name, arguments[0])

    def _exists(self, argument: Syntax) -> Value:
        if isinstance(argument, tree.Subquery):
            return self.condition(argument)
        if not isinstance(argument, tree.Property):
            raise Refusal("exists() takes a property or a pattern")
        return unless_null(truth(f"({self.value(argument)} IS NOT NULL)"), self.value(argument.owner))

    def _other_step(self, step: str, argument: Syntax) -> Value:
        if not (isinstance(argument, tree.Variable) and argument.name in self.steps):
            raise Refusal(
                f"{step}() reads another step, so it takes a name that repeats, in the WHERE of a repeated edge or "
                f"group, as in -[t*2.. WHERE {step}(t).ts < t.ts]->"
            )
        element = self.scope[argument.name]
        return column(step_name(step, unbackticked(element.sql)), element.type)

    def _within(self, variables: Scope) -> Expressions:
        """For the body of a lambda."""
        known = {key: value for key, value in self.known.items() if not tree.names_in(key) & variables.keys()}
        steps = tuple(name for name in self.steps if name not in variables)
        return replace(self, scope={**self.scope, **variables}, join=None, known=known, steps=steps)

    def _variable_of(self, expression: Syntax, role: str, kind: Type) -> Value:
        return Value(f"_{role}{expression.span[0]}", kind)

    def _comprehension(self, expression: tree.Comprehension, strict: bool) -> Value:
        source = require(self.value(expression.source), "IN", "list")
        if source.kind == "null":
            return null()
        item, where, kind = self._variable_of(expression, "item", source.type.item), expression.where, expression.kind
        inner = self._within({expression.variable: item})
        if kind == "list":
            kept = Value(f"filter({source}, {item} -> {inner.condition(where)})", source.type) if where else source
            result = inner.value(expression.result) if expression.result else None
            return Value(f"transform({kept}, {item} -> {result})", list_of(result.type)) if result else kept
        assert where
        test = inner.condition(where, strict or kind in ("none", "single"))
        if kind == "single":
            return once(_exactly_one, Value(f"transform({source}, {item} -> {test})", list_of(BOOLEAN)))
        if kind == "any":
            return truth(f"exists({source}, {item} -> {test})")
        # Piece by piece, each is a condition that the search can take.
        tests, sign = [], "NOT " if kind == "none" else ""
        for piece in source.pieces or (source,):
            each = [self._within({expression.variable: item}) for item in (piece.items or ()) if source.pieces]
            tests += [sign + inner.condition(where, strict or kind == "none").sql for inner in each]
            tests += [] if each else [f"forall({piece}, {item} -> {sign}{test})"]
        return truth("(" + " AND ".join(tests) + ")")

    def _reduce(self, expression: tree.Reduce) -> Value:
        source, initial = require(self.value(expression.source), "reduce()", "list"), self.value(expression.initial)
        if source.kind == "null":
            return null()
        item, kind = self._variable_of(expression, "item", source.type.item), initial.type
        for _ in range(_MOST_WIDENINGS):
            total = self._variable_of(expression, "total", _REDUCED if kind.kind == "decimal" else kind)
            step = self._within({expression.total: total, expression.variable: item}).value(expression.step)
            if (wider := common([kind, step.type])) == kind:
                return _folded(source, converted(initial, kind), total, item, converted(step, kind))
            kind = wider
        raise Refusal("a reduce() whose total keeps changing its type is not supported")


def _on_strings(operator: str, left: Value, right: Value) -> Value:
    return truth(_ON_STRINGS[operator].format(left, right)) if left.kind == right.kind == "string" else null(BOOLEAN)


def _exactly_one(tests: Value) -> Value:
    holding = f"array_size(filter({tests}, _test -> _test))"
    undecided = f"{holding} < 2 AND exists({tests}, _test -> _test IS NULL)"
    return choose([(undecided, null(BOOLEAN))], truth(f"({holding} = 1)"))


def _folded(source: Value, initial: Value, total: Value, item: Value, step: Value) -> Value:
    """Spark wants the first total to have the very type of the last, and does not widen it by itself."""
    if total.kind == "decimal":
        initial, step = (Value(f"CAST({value} AS DECIMAL(38, 18))", total.type) for value in (initial, step))
    elif total.kind == "integer":
        initial, step = (widened(replace(value, type=replace(total.type, narrow=True))) for value in (initial, step))
    else:
        # Branches that are never taken show Spark the type of each to the other.
        once_more = f"transform({source}, {item} -> get(transform(array({initial}), {total} -> {step}), 0))"
        initial = Value(f"CASE WHEN false THEN get({once_more}, 0) ELSE {initial} END", total.type)
        step = Value(f"CASE WHEN false THEN {total} ELSE {step} END", total.type)
    return Value(
        f"aggregate({source}, {initial}, ({total}, {item}) -> {step})",
        replace(total.type, narrow=False) if total.kind == "integer" else total.type,
    )
