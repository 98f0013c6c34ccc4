"""Files written for a test, and what reading makes of them."""

from stwig_spark.sources.files.graphs import read_graph
from tests.support.graphs import graph_on_driver


def written(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def tables(spark, edges, vertices=None, **options):
    """The vertices, the edges and their schema. The driver parses small files, which saves two jobs."""
    return read_graph(spark, edges, vertices, options, parses_small_files=True).described()


def edges_of(spark, folder, content, name="edges.csv", **options):
    return tables(spark, written(folder, {name: content}) / name, **options)[1]


def graph_of(spark, edges, vertices=None, **options):
    return graph_on_driver(*tables(spark, edges, vertices, **options))
