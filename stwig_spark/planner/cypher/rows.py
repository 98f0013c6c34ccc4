"""The rows that a query's clauses have made so far, and the variables in them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from stwig_spark.language import tree
from stwig_spark.language.volatility import is_volatile
from stwig_spark.planner.cypher.conditions import filtered
from stwig_spark.planner.cypher.context import Context
from stwig_spark.planner.cypher.expressions import Expressions, Scope
from stwig_spark.planner.cypher.values import Value, column
from stwig_spark.planner.nodes import Node, Single, select

_MOST_INLINED_CHARACTERS = 1_000


@dataclass
class Rows:
    context: Context
    strategy: str
    join: Callable[[Rows, tree.Subquery | tree.Call, Expressions], Value]
    node: Node = field(default_factory=Single)
    scope: dict[str, Value] = field(default_factory=dict)
    # In a subquery: the outer variables, which stay in scope, and the columns that say which outer row it is for.
    imported: Scope = field(default_factory=dict)
    correlated: tuple[str, ...] = ()
    joined_to: Scope = field(default_factory=dict)  # variables that are not in scope, but will have to be the same
    position: str | None = None  # the column that numbers the rows in the order of the last ORDER BY or UNWIND
    is_in_order: bool = True  # or a join has shuffled them since

    def expressions(self, scope: Scope | None = None) -> Expressions:
        return Expressions(self.context, self.scope if scope is None else scope, lambda *asked: self.join(self, *asked))

    def filter(self, condition: tree.Syntax | None, expressions: Expressions) -> None:
        for part in tree.conjuncts(condition):
            sql = expressions.condition(part).sql
            self.node = filtered(self.node, sql, self.context.written(part))

    def as_columns(self, named: Sequence[tuple[str, Value]]) -> list[Value]:
        made = [column(self.context.new_name(name), value.type) for name, value in named]
        columns = tuple((new.sql[1:-1], value.sql) for new, (_, value) in zip(made, named))
        self.node = select(self.node, columns, extends=True) if columns else self.node
        return made

    def kept(self, name: str, value: Value) -> Value:
        """For later clauses. As a rule they repeat its expression, which lets a condition on it reach the search."""
        is_long = len(value.sql) > _MOST_INLINED_CHARACTERS and not value.is_constant
        return self.as_columns([(name, value)])[0] if is_long or is_volatile(value.sql) else value
