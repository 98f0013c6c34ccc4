from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from pyspark.sql import types as t

from stwig_spark.language.elements import Edge
from stwig_spark.language.expr import Expr, Read
from stwig_spark.planner.comparisons import is_plain_text
from stwig_spark.planner.nodes import (
    HIDDEN_FIELDS,
    Aggregate,
    Computed,
    Fields,
    Filter,
    Grouping,
    Join,
    Match,
    Measure,
    Node,
    Project,
    Total,
    Union,
    Unwind,
    select,
    where,
)
from stwig_spark.planner.physical.query import IDENTITY, KEY, PRESENT
from stwig_spark.planner.rules.prune_variables import narrowed
from stwig_spark.planner.traversal import children, exprs_of, is_query, match_below, reads_of, rewrite, with_children
from stwig_spark.sides import Side
from stwig_spark.text import backticked

_ORDERED = (t.NumericType, t.BooleanType, t.DateType, t.TimestampType, t.TimestampNTZType)
_SUMMED = ("sum", "try_sum", "avg")
_EXACT_SCALE = 6  # Spark keeps this many places of any product of decimals


def push_groups(plan: Node) -> Node:
    """A pattern under an aggregate gives a row for each group, with a weight, and not a row for each match.

    It binds only what the nodes above it read, and counts the rest. The weights of joined patterns multiply, so an
    optional match that is only counted is not listed. Aggregates of parts that are independent get a search each.

    >>> from tests.support.plans import queried, show
    >>> show(push_groups(queried("MATCH (a)-[t]->(b) RETURN b.w, count(DISTINCT a) AS senders, sum(t.w) AS paid")))
    Project b.w, senders, paid
      Aggregate count_1, sum, by _1
        Project b, weight_a, count_1_part, count_1_part_settled, sum_part
          Match (a)-[t]->(b)
            mode: homomorphic
            sink: distinct a, sum of t.w, by b.w
    """
    return rewrite(plan, lambda node: _pushed(node) if isinstance(node, Aggregate) and is_query(node) else node)


def region(node: Node) -> Iterator[Node]:
    """Down to the patterns, through the nodes that treat equal rows alike however many there are."""
    yield node
    if isinstance(node, Filter | Unwind | Join) or (isinstance(node, Project) and node.extends):
        for child in children(node):
            yield from region(child)


@dataclass
class _Leaf:
    project: Project
    match: Match
    is_optional: bool
    totals: list[Total] = field(default_factory=list)

    @property
    def weight(self) -> str:
        return f"weight_{self.match.pattern.columns[0]}"

    @property
    def residual(self) -> list[Fields]:
        """What Spark's own filter reads."""
        above = self.project.child
        return [read for predicate in above.predicates for read in predicate.reads] if isinstance(above, Filter) else []


def _leaves(nodes: Sequence[Node], read: set[Read], group: Aggregate) -> Iterator[_Leaf]:
    optional = [
        id(inner) for node in nodes if isinstance(node, Join) and node.is_optional for inner in region(node.children[1])
    ]
    counted = [measure.argument for measure in group.measures if _counts_rows(measure)]
    wanted = {
        mention.column
        for mention in (
            *read,
            *reads_of(*(Expr(measure.sql) for measure in group.measures if measure.argument not in counted)),
        )
    }
    for node in (node for node in nodes if isinstance(node, Project)):
        if (match := match_below(node)) and not match.awaits_choice:
            leaf = _Leaf(node, match, id(node) in optional)
            names = wanted | {fields.name for fields in leaf.residual}
            saves_nothing = leaf.residual and all(edge.name in names for edge in match.pattern.edges)
            if not (saves_nothing or names & match.pattern.array_names):
                yield leaf


def _counts_rows(measure: Measure) -> bool:
    """`count(*)`, or the count of a whole column."""
    read = Expr(measure.argument).as_read
    return (
        measure.function == "count" and not measure.distinct and (not measure.argument or bool(read and not read.field))
    )


def _counts_optional(measure: Measure, match: Match) -> bool:
    read = Expr(measure.argument).as_read if _counts_rows(measure) else None
    return (
        read is not None
        and read.column in match.variables
        and match.is_optional(match.variables[read.column].elements[0])
    )


def ignores_repeats(measure: Measure) -> bool:
    return measure.distinct or measure.function in ("min", "max", "min_by", "max_by")


def _product(leaves: Sequence[_Leaf], but: _Leaf | None = None) -> str:
    weights = [(backticked(leaf.weight), leaf.is_optional) for leaf in leaves if leaf is not but]
    return " * ".join(f"coalesce({weight}, 1)" if is_optional else weight for weight, is_optional in weights) or "1"


def _averaged(total: str, count: str, kind: t.DataType | None) -> str:
    """As Spark's own `avg` gives it."""
    if not isinstance(kind, t.DecimalType):
        return f"try_divide(CAST({total} AS DOUBLE), {count})"
    result = f"DECIMAL({min(kind.precision + 4, 38)}, {kind.scale + 4})"
    return (
        f"CAST(try_divide(CAST({total} AS DECIMAL({min(kind.precision + 10, 38)}, {kind.scale})), {count}) AS {result})"
    )


def _merged(measure: Measure, leaves: Sequence[_Leaf], read: set[Read]) -> str | None:
    """Its SQL over weighted rows, or None if that would not be exact. What it leaves to the search goes into a leaf."""
    function, argument, plain = measure.function, measure.argument, Expr(measure.argument).as_read
    leaf = next((leaf for leaf in leaves if plain and plain.column in leaf.match.variables), None)
    if leaf and plain and _counts_optional(measure, leaf.match):
        leaf.totals.append(Total(f"{measure.name}_part", "count", Fields(plain.column, (PRESENT,))))
        return f"coalesce(sum({backticked(measure.name + '_part')} * {_product(leaves, leaf)}), 0)"
    if _counts_rows(measure) and (leaf or not argument):
        weights = f"{backticked(leaf.weight)} * {_product(leaves, leaf)}" if leaf else _product(leaves)
        return f"coalesce(sum({weights}), 0)"
    if leaf and plain and plain.field and (found := _in_search(measure, leaf, plain, _product(leaves, leaf), read)):
        return found
    read.update(Expr(measure.sql).reads)
    if ignores_repeats(measure):
        return measure.sql
    count = f"coalesce(sum(CASE WHEN {argument} IS NOT NULL THEN {_product(leaves)} END), 0)"
    if function == "count" or measure.is_decimal or function not in _SUMMED:
        return count if function == "count" else None
    if function == "avg":
        return _averaged(f"sum(CAST({argument} AS DOUBLE) * {_product(leaves)})", count, None)
    if function == "try_sum":
        return f"try_cast(sum(CAST({argument} AS DECIMAL(19, 0)) * {_product(leaves)}) AS BIGINT)"
    return f"sum({argument} * CAST({_product(leaves)} AS BIGINT))"


def _in_search(measure: Measure, leaf: _Leaf, plain: Read, others: str, read: set[Read]) -> str | None:
    match, function, name = leaf.match, measure.function, f"{measure.name}_part"
    at, side = match.column(plain.column, plain.field or ""), match.variables[plain.column].side
    schema, part = match.catalog.schema, backticked(name)
    kind = schema.fields(side)[at].dataType if at >= 0 else None

    def ask(function: str, name: str, column: int = at) -> None:
        leaf.totals.append(Total(name, function, Fields(plain.column, (column,))))

    if measure.distinct:
        is_identity = side is Side.VERTEX and (at == KEY or match.is_id(match.variables[plain.column].elements[0], at))
        if function != "count" or not is_identity or any(mention.column == plain.column for mention in read):
            return None
        ask("distinct", name, KEY if match.catalog.is_built else schema.names(Side.VERTEX)[0])
        return f"(count(DISTINCT {part}) + coalesce(max({backticked(name + '_settled')}), 0))"
    if function in ("min", "max") and kind and (isinstance(kind, _ORDERED) or is_plain_text(kind)):
        ask(function, name)
        return f"{function}({part})"
    if function == "count" and kind:
        ask(function, name)
        return f"coalesce(sum({part} * {others}), 0)"
    is_decimal = isinstance(kind, t.DecimalType)
    if function not in _SUMMED or not isinstance(kind, t.NumericType):
        return None
    if isinstance(kind, t.DecimalType) and (kind.scale > 34 or (kind.scale > _EXACT_SCALE and others != "1")):
        return None
    ask("sum", name)
    total = f"sum({part})" if others == "1" else f"sum({part} * ({others}))"
    if function == "avg":
        ask("count", f"{name}_count")
        return _averaged(total, f"sum({backticked(name + '_count')} * {others})", kind)
    cast = "try_cast" if function == "try_sum" else "CAST"
    if isinstance(kind, t.DecimalType) and is_decimal:
        return f"{cast}({total} AS DECIMAL({min(kind.precision + 10, 38)}, {kind.scale}))"
    return f"{cast}({total} AS BIGINT)" if isinstance(kind, t.IntegralType) else total


def _pushed(group: Aggregate) -> Node:
    nodes = list(region(group.child))
    above = [expr for node in nodes if list(region(node))[1:] for expr in exprs_of(node)]
    read = reads_of(*above, *exprs_of(replace(group, measures=())))
    leaves = list(_leaves(nodes, read, group))
    conditions = [expr for leaf in leaves for expr in exprs_of(leaf.project.child)]
    if not leaves or any(expr.is_volatile for expr in (*above, *exprs_of(group), *conditions)):
        return group
    merged = [_merged(measure, leaves, read) for measure in group.measures]
    if None in merged:
        return group
    is_direct = group.child is leaves[0].project and not leaves[0].residual
    if is_direct and not group.keys and not leaves[0].totals and all(map(_counts_rows, group.measures)):
        counted = replace(leaves[0].match, counts=True)
        return select(counted, ((measure.name, "`count`") for measure in group.measures))
    whole = _whole_elements(group, nodes, leaves)
    is_witness = all(map(ignores_repeats, group.measures))
    keys = [key.as_read for key in exprs_of(replace(group, measures=()))]
    is_final = is_direct and all(key and key.column in whole for key in keys)
    manner = Grouping((), "", needs_witness_only=is_witness, is_direct=is_direct)
    weighted = {id(leaf.project): _weighted(leaf, read, whole, replace(manner, is_final=is_final)) for leaf in leaves}
    measures = tuple(
        Measure(measure.name, "", sql, alone=_alone(sql)) for measure, sql in zip(group.measures, filter(None, merged))
    )
    return Aggregate(_replaced(group.child, weighted), group.keys, measures)


def _alone(merged: str) -> str | None:
    """Of one whose distinct vertices are settled."""
    found = re.sub(r"\b(sum|min|max)\(", "(", re.sub(r"count\(DISTINCT `\w+_part`\) \+ ", "", merged))
    return None if re.search(r"DISTINCT|_by\(|try_sum\(", found) else found


def _replaced(node: Node, by_id: Mapping[int, Node]) -> Node:
    return by_id.get(id(node)) or with_children(node, lambda child: _replaced(child, by_id))


def _is_identifying(match: Match | None, read: Read, is_windowed: bool) -> bool:
    if match is None:  # it comes from an earlier group
        return read.field in (None, *HIDDEN_FIELDS.values())
    (element, *_), side, _ = match.variables[read.column]
    at = KEY if read.field is None else match.column(read.column, read.field)
    if at in (KEY, IDENTITY) or side is Side.VERTEX:
        return at in (KEY, IDENTITY) or match.is_id(element, at)
    # It takes a pass over the column, which only the groups of a window repay.
    is_unique = match.catalog.is_unique if is_windowed else None
    return is_unique is not None and not match.is_optional(element) and is_unique(match.tables(read.column), at)


def _whole_elements(group: Aggregate, nodes: Sequence[Node], leaves: Sequence[_Leaf]) -> set[str]:
    """The variables that are the same in all of a group's rows."""
    same = [set(pair) for node in nodes if isinstance(node, Join) for pair in node.same]
    homes = {name: leaf.match for leaf in leaves for name in leaf.match.variables}
    keys = filter(None, (key.as_read for key in exprs_of(replace(group, measures=()))))
    is_windowed = any(leaf.match.window for leaf in leaves)
    whole = {key.column for key in keys if _is_identifying(homes.get(key.column), key, is_windowed)}
    for _ in range(len(leaves) + 1):
        whole.update(*(pair for pair in same if pair & whole))
        for match, edge in (
            (leaf.match, edge) for leaf in leaves for edge in leaf.match.pattern.edges if edge.name in whole
        ):
            ends = {match.element_names[edge.source], match.element_names[edge.target]}
            whole |= ends if (edge.directed and match.catalog.schema.directed) or ends & whole else set()
    # An edge that goes either way is two rows, unless one of its ends is fixed.
    loose = (
        edge.name
        for leaf in leaves
        for edge in leaf.match.pattern.edges
        if leaf.match.element_names[edge.source] not in whole
    )
    return whole.difference(loose)


def _weighted(leaf: _Leaf, read: set[Read], whole: set[str], manner: Grouping) -> Node:
    match, project, is_witness = leaf.match, leaf.project, manner.needs_witness_only
    shown = tuple(
        filter(
            None,
            (narrowed(match, expression, read) for expression in project.expressions if isinstance(expression, Fields)),
        )
    )
    keys = (*shown, *leaf.residual)
    is_by_vertex = len(keys) == 1 and match.variables[keys[0].name].side is Side.VERTEX
    has_optional = any(map(match.is_optional, range(len(match.pattern.elements))))
    if (is_by_vertex or not keys) and not (leaf.totals or leaf.residual or is_witness or has_optional):
        # These are `count` and `count_by`, which every strategy does in its own way.
        fixed = match.variables[keys[0].name].elements[0] if keys else None
        counts = where(
            replace(match, counts=True, key=keys[0] if keys else None, fixed=fixed), "(`count` > 0)", "count > 0"
        )
        return select(counts, (*((key.name, None) for key in keys), (leaf.weight, "`count`")))
    settles = not leaf.residual and all(key.name in whole for key in keys)
    manner, parts = replace(manner, settles=settles, is_final=manner.is_final and settles), list[Node]()
    clusters = _independent(match, leaf.totals, keys)
    for totals in clusters:
        grouped = replace(match, grouping=replace(manner, keys=keys, weight=leaf.weight, totals=totals))
        child = replace(project.child, child=grouped) if isinstance(project.child, Filter) else grouped
        names = [
            name
            for total in totals
            for name in (total.name, f"{total.name}_settled")[: 1 + (total.function == "distinct")]
        ]
        parts.append(
            Project(child, (*shown, Computed.of(leaf.weight, "0" if parts else None), *map(Computed.of, names)))
        )
    return Union(tuple(parts), by_name=True) if parts[1:] else parts[0]


def _independent(match: Match, totals: Sequence[Total], keys: Sequence[Fields]) -> list[tuple[Total, ...]]:
    """In sets that share no element but the keys. A search by windows or by paths lists every match anyway."""
    if match.window or match.searches_paths or not totals:
        return [tuple(totals)]

    def closure(fields: Fields) -> set[int]:
        (element,) = match.variables[fields.name].elements
        edge = match.pattern.elements[element]
        return {element, edge.source, edge.target} if isinstance(edge, Edge) else {element}

    fixed = set().union(*map(closure, keys))
    clusters: list[tuple[set[int], list[Total]]] = []
    for total in totals:
        loose = closure(total.argument) - fixed
        meeting = [cluster for cluster in clusters if not loose or not cluster[0] or cluster[0] & loose][
            : None if loose else 1
        ]
        clusters = [cluster for cluster in clusters if cluster not in meeting]
        clusters.append(
            (loose.union(*(each for each, _ in meeting)), [*(one for _, some in meeting for one in some), total])
        )
    return [tuple(some) for _, some in clusters]
