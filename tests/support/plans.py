"""Logical plans over a small catalog, with no Spark session. The rules' examples use these too."""

from dataclasses import replace
from types import SimpleNamespace

from pyspark.sql import types as t

from stwig_spark import Pattern
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Call, Options
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.plan_text import plan_lines
from stwig_spark.planner.question import Question
from stwig_spark.planner.zones import UTC
from stwig_spark.sources.declared.layout import Draft, DraftEnd, laid_out
from stwig_spark.sources.tables import Rows
from stwig_spark.storage.tables.schema import GraphSchema

ID, W, N, DAY = range(4)  # the columns
# As far as the planner knows, every `w` lies between these.
RANGES = SimpleNamespace(vertex_ranges={f"c{W}": (0, 9)}, edge_ranges={f"c{W}": (0, 9)}, edges=100)


def schema(hashed=False, directed=True):
    """Vertices have `id` and `w`; edges have `src`, `w`, `n`, `day` and `dst`."""
    ids = t.StringType() if hashed else t.LongType()
    numbers = [t.StructField(name, t.LongType()) for name in ("w", "n", "day")]
    vertex = t.StructType([t.StructField("id", ids), numbers[0]])
    edge = t.StructType([t.StructField("src", ids), *numbers, t.StructField("dst", ids)])
    return GraphSchema(vertex, edge, ID, 0, 4, None, None, directed, implied=False)


def bound(pattern, action="match", by=None, **options):
    call = Call.of(Pattern.parse(pattern), Options(**options))
    catalog = Catalog(schema(), RANGES, {}, {}, lambda: UTC)
    return bind.count_by(by, call, catalog) if by else getattr(bind, action)(call, catalog)


def show(plan):
    print(*plan_lines(plan), sep="\n")


def queried(text, is_simple=False, params=None):
    catalog = replace(Catalog.of_schema(schema()), summary=RANGES, is_simple=lambda either_way: is_simple)
    return Question.of_query(text, schema(), params).bind(catalog, {})


def _bank():
    def draft(name, properties, ends=()):
        frame = SimpleNamespace(schema=t.StructType([t.StructField(column, t.LongType()) for column in properties]))
        both = [DraftEnd(table, {"id": column}, (column,)) for table, column in zip(ends, ("src", "dst"))]
        key = {} if ends else {"key": ("id",), "key_types": {"id": t.LongType()}}
        return Draft(name.lower(), name, (name,), Rows(frame), dict(zip(properties, properties)), ends=both, **key)

    vertices = [draft("Customer", ["id", "risk"]), draft("Account", ["id", "balance"])]
    edges = [draft("HOLDS", ["src", "dst"], (0, 1)), draft("PAID", ["src", "dst", "w"], (1, 1))]
    return laid_out(None, vertices, edges, directed=True).schema


BANK = _bank()  # customers hold accounts, which pay each other
