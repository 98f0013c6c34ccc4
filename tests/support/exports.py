"""Files written for a test, and what reading makes of them."""

import pyarrow as pa

from stwig_spark.sides import Side
from stwig_spark.sources.files.delimited import DelimitedReader
from stwig_spark.sources.files.discovery import identify
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.graphs import read_graph
from stwig_spark.sources.files.options import split_options
from stwig_spark.sources.files.sniffer import sniff
from stwig_spark.sources.files.tables import roles_of
from tests.support.graphs import graph_on_driver


def written(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def tables(spark, edges, vertices=None, **options):
    """The vertices, the edges and their schema. The driver parses small files, which saves two jobs."""
    tables = read_graph(spark, edges, vertices, options, parses_small_files=True).tables()
    return *map(tables.whole, Side), tables.schema


def edges_of(spark, folder, content, name="edges.csv", **options):
    return tables(spark, written(folder, {name: content}) / name, **options)[1]


def graph_of(spark, edges, vertices=None, **options):
    return graph_on_driver(*tables(spark, edges, vertices, **options))


class _ArrowFrame:
    """As much of a DataFrame as the passes over delimited text use."""

    def __init__(self, batches):
        self.batches = list(batches)

    def mapInArrow(self, function, schema):
        return _ArrowFrame(function(iter(self.batches)))

    def collect(self):
        return [tuple(row.values()) for batch in self.batches for row in batch.to_pylist()]


def parsed(folder, content, name="edges.csv", **options):
    """The rows that delimited text gives, as dicts, with no JVM. Python casts the values that Spark would."""
    path, options = written(folder, {name: content}) / name, split_options(options)[Side.EDGE]
    files, roles = Files.__new__(Files), roles_of(options, Side.EDGE)
    files.spark, files._sees_own_disk = None, True
    source = identify(files, path, options)
    sniffed = sniff(source, source.sample.encoding, options, roles)
    contents = pa.record_batch([[path.as_uri()], [path.read_bytes()], [True]], names=["path", "content", "at_start"])
    reader = DelimitedReader(source, options, roles, sniffed, _ArrowFrame([contents]), whole=True)
    typed = reader.columns(reader.evidence(reader.profile()))
    casts = [{"long": int, "string": str, "double": float}[column.sql_type] for column in typed]
    return [
        {name: None if value is None else cast(value) for name, cast, value in zip(sniffed.header.names, casts, row)}
        for row in reader.rows(typed).collect()
    ]


def parsed_rows(*arguments, **options):
    return sorted((tuple(row.values()) for row in parsed(*arguments, **options)), key=repr)
