"""Fuzzes one of our parsers with atheris: `python -m tests.fuzz PARSER [libFuzzer flags]`.

Only our own errors may come out.
"""

import json
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(
    include=["stwig_spark.language", "stwig_spark.planner.cypher", "stwig_spark.storage.manifest"]
):
    from stwig_spark import Pattern, StwigError
    from stwig_spark.language import definition_grammar, lengths, motif
    from stwig_spark.language.pattern import parse_graph_query
    from stwig_spark.storage import manifest

import pyarrow as pa

from stwig_spark.planner.plan_text import plan_lines
from stwig_spark.planner.rules import optimise
from stwig_spark.sources.files import lines, records
from tests.support.plans import queried

STORED = next(Path(__file__).parent.glob("fixtures/format-1/store/commits/*/final-*/part-*")).read_text()


def pattern(text):
    parsed = Pattern.parse(text)
    (lengths.as_groups if lengths.obstacle_to_expanding(parsed) else lengths.expand)(parsed)
    assert Pattern.parse(str(parsed)) == parsed


def query(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        list(plan_lines(optimise(queried(text, params={"p": [1, 2]}))))


def graph(text):
    with suppress(lines.BrokenFile):
        records.graph_file_columns("fuzzed", pa.array(text.split("\n")))
    parse_graph_query(text)


def stored(text):
    """Also with its checksum mended, since few changes would get past it."""
    with suppress(StwigError):
        manifest.decode(text, "fuzzed")
    try:
        envelope = json.loads(text)
        envelope["crc32"] = manifest._crc(envelope["content"])
    except (ValueError, TypeError, KeyError, RecursionError):
        return
    manifest.decode(json.dumps(envelope), "fuzzed")


PARSERS = {
    "pattern": (
        pattern,
        "(a:X|`y z` {k: 'v', d: DATE '2026-01-01', n: -1.5e3})-[p:Y*1..2]->()<--(c {m: 0.5})"
        "((x)-[t WHERE prev(t).w < t.w]->(y)){2,}(e WHERE e.k IN (1))-->+(f); !(c)--(:Z)",
    ),
    "query": (
        query,
        "MATCH p = (a:X|Y {w: 1})-[t*1..2 WHERE prev(t).w < t.w]->(b), (b)<-[s]-(c) WHERE a.id IN $p AND NOT (a)--(c) "
        "OPTIONAL MATCH q = shortestPath((c)-[*]-(d)) UNWIND [x IN nodes(p) WHERE x.w > 0.5 | x {.w}] AS m "
        "WITH DISTINCT a, count(DISTINCT s) AS n, collect(m)[..1] AS l ORDER BY n DESC SKIP 1 LIMIT 2 WHERE n > 1 "
        "RETURN CASE WHEN EXISTS { (a)-->(e) } THEN date('2026-01-01') + duration({days: n}) END AS x, "
        "reduce(z = '', y IN l | z + y.w) AS y UNION RETURN null AS x, toString(1 / 2) AS y",
    ),
    "motif": (motif.parse_motif, "(a)-[e*2]->(b); (b)<-[f]->(c); !(a)-[]-(); (d)"),
    "definition": (
        definition_grammar.parse_definition,
        "CREATE OR REPLACE PROPERTY GRAPH g NODE TABLES (db.`a b` AS a KEY (x, y) LABEL A PROPERTIES (f(y, 'z') AS z), "
        "D WITHOUT TABLE) EDGE TABLES ('p/e' KEY (n) SOURCE KEY (s, t) REFERENCES a (x, y) DESTINATION KEY (d) "
        "REFERENCES D DEFAULT LABEL PROPERTIES ALL COLUMNS EXCEPT (n) /* c */) OPTIONS (TRUSTED MODE);",
    ),
    "graph": (graph, "t 2 1\nv 0 1 1\nv 1 2 1\ne 0 1 0\n"),
    "manifest": (stored, STORED),
}

if __name__ == "__main__":
    parse, example = PARSERS[sys.argv.pop(1)]

    def attempt(data):
        with suppress(StwigError):
            parse(data.decode(errors="replace"))

    with tempfile.TemporaryDirectory() as corpus:
        Path(corpus, "example").write_text(example)
        atheris.Setup([*sys.argv, corpus], attempt)
        atheris.Fuzz()
