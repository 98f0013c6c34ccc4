"""A lazy graph with no JVM: Parquet files, the Arrow reader and the `driver` runtime."""

from dataclasses import replace
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import types as t

from stwig_spark.execution.search import route_of, search
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Options
from stwig_spark.planner.question import Question
from stwig_spark.planner.route import INDEXED, History, Placement
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import ArrowConditions
from stwig_spark.sources.lazy.arrow_reader import ArrowReader
from stwig_spark.sources.lazy.plan import TablePlan
from stwig_spark.sources.lazy.source import TableSource
from stwig_spark.sources.lazy.statistics import to_driver
from stwig_spark.sources.lazy.tables import LazyTables
from stwig_spark.sources.parquet import FileShare
from tests.support import plans
from tests.support.local import LocalGraph, with_ids_and_numbers
from tests.support.oracle import Data


class ArrowPlan(TablePlan):
    def _readers(self, side):
        path, schema, selections = self.tables.tables[side], self.tables.schema, self.selections.of[side]
        tests = [ArrowConditions(None, schema.fields(side)).of_selection(selection) for selection in selections]
        assert not any(pushed.inexact for pushed in tests)
        shared = (self.runtime, schema, side, selections, self._keying, path.stat().st_size)
        columns = dict(enumerate(pq.read_schema(path)))
        return [ArrowReader(*shared, columns, [pushed.test for pushed in tests], [FileShare(str(path))])]

    def narrowed(self, side, column):
        """That column of the rows that a build would get."""
        (reader,) = self._readers(side)
        pieces = self.runtime.fetch("", reader.intake(self._statistics.narrowing_request(side, [column]), to_driver))
        return {value for piece in pieces for value in piece.table.column(0).to_pylist()}


class TableGraph:
    """It answers as a `LocalGraph` does. Where a route needs blocks, they are built of the rows that it can use."""

    def __init__(self, data, settings, folder):
        plain, label = plans.schema(isinstance(next(iter(data.vertices)), str), data.directed), t.StringType()
        vertex, edge = (t.StructType([*fields]).add("label", label) for fields in (plain.vertex, plain.edge))
        schema = replace(plain, vertex=vertex, edge=edge, vertex_label=len(vertex) - 1, edge_label=len(edge) - 1)
        for side, rows in ((Side.VERTEX, data.vertices.values()), (Side.EDGE, data.edges)):
            table = pa.Table.from_pylist(list(rows), pa.schema(arrow_type(schema.fields(side))))
            pq.write_table(table, folder / side.value, row_group_size=4)
        self.data, self.tables = data, LazyTables(folder / Side.VERTEX.value, folder / Side.EDGE.value, schema)
        self.runtime, self.dropped_rows = DriverRuntime(settings, 2), 0
        self.runtime.spark = SimpleNamespace(conf={"spark.sql.session.timeZone": "UTC"})

    def source(self, pattern, strategy="auto", counts=False, limit=None, by=None, **options):
        question = Question.of(bind.match, pattern, Options(strategy=strategy, **options))
        plan = ArrowPlan(self.runtime, self.tables, replace(question, patterns=()))
        if plan.rows() and not by:
            match = replace(with_ids_and_numbers(plan.plan), counts=counts, limit=limit)
            source = TableSource(plan._statistics, match, [])
            if route_of(source, source.seeds, History()).placement is not Placement.BLOCKS:
                return source
        return self._narrowed(plan, strategy).source(pattern, strategy, counts, limit, by=by, **options)

    def _narrowed(self, plan, strategy):
        ids, numbers = plan.narrowed(Side.VERTEX, plans.ID), plan.narrowed(Side.EDGE, plans.N)
        edges = [edge for edge in self.data.edges if edge["n"] in numbers and {edge["src"], edge["dst"]} <= ids]
        self.dropped_rows += len(self.data.edges) - len(edges)
        # A vertex that no selection takes is in no match, and a graph needs one.
        vertices = {id_: row for id_, row in self.data.vertices.items() if id_ in ids} or self.data.vertices
        graph = LocalGraph.of_data(Data(vertices, edges, self.data.directed), self.runtime.settings)
        return graph.with_indexes() if strategy in INDEXED else graph

    def count(self, pattern, strategy="auto", limit=None, **options):
        return search(self.source(pattern, strategy, True, limit, **options)).total(limit)
