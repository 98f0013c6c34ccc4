"""A lazy graph with no JVM: Parquet files, the Arrow reader and the `driver` runtime."""

from copy import copy
from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import types as t

from stwig_spark.execution.search import place, search
from stwig_spark.language.definition_grammar import parse_definition
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Options
from stwig_spark.planner.outputs import outputs_of
from stwig_spark.planner.question import Question
from stwig_spark.planner.route import INDEXED, Kernel
from stwig_spark.planner.traversal import matches
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.sides import Side
from stwig_spark.sources.declared.resolution import resolved
from stwig_spark.sources.direct.file_scans import FileScan
from stwig_spark.sources.lazy.arrow_columns import ArrowColumns
from stwig_spark.sources.lazy.arrow_reader import ArrowReader
from stwig_spark.sources.lazy.plan import HasNullEnds, TablePlan
from stwig_spark.sources.lazy.statistics import to_driver
from stwig_spark.sources.parquet import FileShare
from stwig_spark.sources.tables import GraphTables, Rows
from stwig_spark.storage.tables.seeds import seed_ids
from tests.support import plans
from tests.support.arrow_logs import spark_schema
from tests.support.local import LocalGraph, tuples, with_ids_and_numbers
from tests.support.oracle import Data


class ParquetRows(Rows):
    @property
    def size(self):
        return self.frame.path.stat().st_size

    @property
    def scan(self):
        return FileScan([FileShare(path) for path in self.frame.inputFiles()], self.frame.columns)


class ParquetFrame:
    """As much of a DataFrame as planning and the Arrow reader ask for."""

    isStreaming, sparkSession, mapInArrow = False, None, None

    def __init__(self, path):
        self.path, self.schema = path, spark_schema(pq.read_schema(path))
        self.columns = self.schema.names

    def inputFiles(self):
        return [str(self.path)]

    def as_rows(self):
        return ParquetRows(self)


class ArrowPlan(TablePlan):
    def _choices(self, reader):
        quickest = super()._choices(reader)[0]
        assert isinstance(quickest, ArrowReader), quickest
        return [quickest]

    def narrowed(self, side, column):
        """That column of the rows that a build would get."""
        readers = [self._choices(reader)[0] for reader in self.spark_readers(side)]
        intakes = [replace(one, made=ArrowColumns(one.table, one.scan, [*one.made.stored, column])) for one in readers]
        intakes = [one.intake(self.narrowing_request(one, [column]), to_driver) for one in intakes]
        pieces = [piece for intake in intakes for piece in self.runtime.fetch("", intake)]
        return {value for piece in pieces for value in piece.table.column(0).to_pylist()}


def driver_runtime(settings):
    runtime = DriverRuntime(settings, 2)
    runtime.spark = Mock(conf={"spark.sql.session.timeZone": "UTC"})
    return runtime


def needs_no_spark(source):
    """Whatever the reducers find, since joins are ruled out and it is placed once to see."""
    source.obstacles[Kernel.SQL] = "there is no Spark"
    trial = copy(source)
    trial.trace = source.trace.copy()
    return source.statistics(source.seeds).is_counted and place(trial) is not None


class TableGraph:
    """It answers as a `LocalGraph` does. Where a route needs blocks, they are built of the rows that it can use."""

    def __init__(self, data, settings, folder):
        plain, label = plans.schema(isinstance(next(iter(data.vertices)), str), data.directed), t.StringType()
        vertex, edge = (t.StructType([*fields]).add("label", label) for fields in (plain.vertex, plain.edge))
        schema = replace(plain, vertex=vertex, edge=edge, vertex_label=len(vertex) - 1, edge_label=len(edge) - 1)
        for side, rows in zip(Side, (data.vertices.values(), data.edges)):
            table = pa.Table.from_pylist(list(rows), pa.schema(arrow_type(schema.fields(side))))
            pq.write_table(table, folder / side.value, row_group_size=4)
        rows = {(side, 0): ParquetFrame(folder / side.value).as_rows() for side in Side}
        self.data, self.tables = data, GraphTables(None, schema, rows)
        self.runtime, self.dropped_rows = driver_runtime(settings), 0

    def source(self, pattern, strategy="auto", counts=False, limit=None, by=None, **options):
        question = Question.of(bind.match, pattern, Options(strategy=strategy, **options))
        plan = ArrowPlan(self.runtime, self.tables, replace(question, patterns=()))
        if not (plan.needs_blocks or by):
            source = plan.source(replace(with_ids_and_numbers(plan.plan), counts=counts, limit=limit))
            if needs_no_spark(source):
                return source
        return self._narrowed(plan, strategy).source(pattern, strategy, counts, limit, by=by, **options)

    def _narrowed(self, plan, strategy):
        ids, numbers = plan.narrowed(Side.VERTEX, plans.ID), plan.narrowed(Side.EDGE, plans.N)
        edges = [edge for edge in self.data.edges if edge["n"] in numbers]
        self.dropped_rows += len(self.data.edges) - len(edges)
        # As in a build, an end whose row was not read is a stand-in. A graph needs one vertex.
        stand_ins = {edge[end]: {"id": edge[end], "label": None, "w": None} for edge in edges for end in ("src", "dst")}
        vertices = stand_ins | {id_: self.data.vertices[id_] for id_ in ids} or self.data.vertices
        graph = LocalGraph.of_data(Data(vertices, edges, self.data.directed), self.runtime.settings)
        return graph.with_indexes() if strategy in INDEXED else graph

    def count(self, pattern, strategy="auto", limit=None, **options):
        return search(self.source(pattern, strategy, True, limit, **options)).total(limit)


def declared_tables(file, missing_ends):
    """Of a definition whose tables are folders of one Parquet file."""

    def rows_of(origin):
        return ParquetFrame(next((file.parent / origin.text).iterdir())).as_rows()

    tables = resolved(None, parse_definition(file.read_text()), rows_of)
    return replace(tables, schema=replace(tables.schema, missing_ends=missing_ends))


def declared_source(tables, settings, pattern, **options):
    """None if the question needs blocks, which only Spark can build of a declared graph."""
    question = replace(Question.of(bind.match, pattern, Options(**options)), patterns=())
    question = question.with_seeds(tables.schema, partial(seed_ids, schema=tables.schema, vertices=None))
    plan = ArrowPlan(driver_runtime(settings), tables, question)
    try:
        _ = plan.needs_blocks
    except HasNullEnds:
        plan = replace(plan, has_null_ends=True)
    source = None if plan.needs_blocks else plan.source(*matches(plan.plan))
    return source if source and needs_no_spark(source) else None


def keys_and_numbers(source, found, names):
    """For each name, a vertex's key or an edge's `n`."""
    match, schema = source.match, source._schema

    def value(name, row):
        element = match.element_names.index(name)
        held = {output.column: part for output, part in zip(outputs_of(match), row) if output.element == element}
        if not match.is_vertex(element):
            return held[schema.edge.names.index("n")]
        tables = schema.tables(Side.VERTEX, match.pattern.vertices[element].tables)
        (table,) = (table for table in tables if held.get(0, table.tag) == table.tag)
        return tuple(held[at] for at in table.key)

    return [[value(name, row) for name in names] for row in tuples(found)]
