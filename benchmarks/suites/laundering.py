"""Fan-in and scatter-gather, as the cookbook asks them, on a built graph of payments."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds

from benchmarks import workloads
from benchmarks.payments import payment_files
from benchmarks.peers import SQL_PEERS, Peer
from benchmarks.questions import Question
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import once
from stwig_spark import Graph

_OURS = "`query`"
_SUMMARY = ("count(*)", "sum(n)")
_CUT_OFF_SECONDS = 420
_INSTANT = ds.field("ts").cast("timestamp[us]").cast(pa.timestamp("us", "UTC"))
_COLUMNS = {"v": ["id"], "e": {"src": ds.field("src"), "dst": ds.field("dst"), "ts": _INSTANT}}
_NEXT_DAY = "PARTITION BY dst ORDER BY micros RANGE BETWEEN CURRENT ROW AND 86399999999 FOLLOWING"
# `micros` and `distinct` are each engine's own words for a time as a number and for distinct values in a window.
_DIALECTS = {
    "Spark SQL": {"micros": "unix_micros(ts)", "distinct": f"size(collect_set(src) OVER ({_NEXT_DAY}))"},
    "DuckDB": {"micros": "epoch_us(ts)", "distinct": f"count(DISTINCT src) OVER ({_NEXT_DAY})"},
}
# The SQL keeps only the receivers with ten payments in some day, and the pairs with several accounts between.
_QUESTIONS = {
    "at least 10 senders within some 24 hours": (
        """MATCH (b)<-[first]-() MATCH (b)<-[t]-(a) WHERE first.ts <= t.ts < first.ts + duration('PT24H')
           WITH b, first, count(DISTINCT a) AS senders WHERE senders >= 10
           RETURN b.id AS id, max(senders) AS n""",
        """WITH timed AS (SELECT src, dst, {micros} AS micros FROM e),
             spans AS (SELECT dst, lead(micros, 9) OVER (PARTITION BY dst ORDER BY micros) - micros AS span FROM timed),
             days AS (SELECT dst, {distinct} AS n FROM timed
                      WHERE dst IN (SELECT dst FROM spans WHERE span < 86400000000))
           SELECT dst, max(n) AS n FROM days WHERE n >= 10 GROUP BY 1""",
    ),
    "scattered over at least 3 accounts and gathered again, within 3 days": (
        """MATCH (a)-[first]->() MATCH (a)-[s]->(m)-[t]->(b)
           WHERE first.ts <= s.ts AND s.ts < t.ts <= first.ts + duration('P3D') AND a <> b
           WITH a, first, b, count(DISTINCT m) AS mules WHERE mules >= 3
           RETURN a.id AS source, b.id AS collector, max(mules) AS n""",
        """WITH timed AS (SELECT src, dst, {micros} AS micros, floor({micros} / 259200000000) AS slot FROM e),
             twice AS (SELECT src, dst, micros, slot + later AS slot FROM timed, (VALUES (0), (1)) slots(later)),
             hops AS (SELECT s.src AS a, s.dst AS m, t.dst AS b, s.micros AS sent, t.micros AS gathered
                      FROM twice s JOIN timed t ON s.dst = t.src AND s.slot = t.slot
                      WHERE s.micros < t.micros AND t.micros <= s.micros + 259200000000 AND s.src <> t.dst),
             spread AS (SELECT * FROM (SELECT *, min(m) OVER pair AS least, max(m) OVER pair AS most FROM hops
                                       WINDOW pair AS (PARTITION BY a, b)) WHERE least < most),
             spans AS (SELECT x.a, x.b, count(DISTINCT y.m) AS n
                       FROM (SELECT DISTINCT a, b, sent FROM spread) x JOIN spread y ON x.a = y.a AND x.b = y.b
                       WHERE x.sent <= y.sent AND y.gathered <= x.sent + 259200000000 GROUP BY x.a, x.b, x.sent)
           SELECT a, b, max(n) AS n FROM spans WHERE n >= 3 GROUP BY 1, 2""",
    ),
}


def _for_ladybug(text: str) -> str:
    """It has no chained comparisons, and compares and groups ids sooner than vertices."""
    text = re.sub(r"(\S+ <=? )(t\.ts)( <=? )", r"\1\2 AND \2\3", text).replace("RETURN", "WITH")
    text = text.replace("'PT24H'", "'24 hours'").replace("'P3D'", "'3 days'").replace("a <> b", "a.id <> b.id")
    return re.sub(r"DISTINCT (\w)", r"DISTINCT \1.id", text)


def _answer(graph: Any, text: str) -> list[tuple[int, ...]]:
    return [tuple(graph.query(text).selectExpr(*_SUMMARY).first())]


def _narrow_files(payments: int) -> dict[str, Path]:
    """Only the columns that the questions read, so that every engine can hold them."""
    files = payment_files(payments)
    return {
        name: workloads.parquet(f"laundering-{payments}-{name}", ds.dataset(files[name]).to_batches(columns=columns))
        for name, columns in _COLUMNS.items()
    }


def run(sheet: Sheet) -> None:
    files, summary = _narrow_files(200_000 if sheet.quick else 20_000_000), ", ".join(_SUMMARY)
    with workloads.bench_spark() as spark, Graph(*(spark.read.parquet(str(own)) for own in files.values())) as graph:
        build = workloads.built(graph)
        _answer(graph, "MATCH (a)-[s]->(b)-[t]->(a) WHERE s.ts = t.ts RETURN a.id, count(*) AS n")
        rows = {name: {_OURS: once(_answer, graph, text)} for name, (text, _) in _QUESTIONS.items()}
    warm_up = Question("SELECT count(DISTINCT dst) FROM e", "MATCH (a:v) RETURN count(*)")
    for engine in (*SQL_PEERS, "Ladybug"):
        with Peer(engine, files, warm_up, _CUT_OFF_SECONDS) as peer:
            for name, (text, sql) in _QUESTIONS.items():
                sql = sql.format_map(_DIALECTS.get(engine, defaultdict(str)))
                cypher = f"{_for_ladybug(text)} RETURN {summary}"
                rows[name][engine] = peer.time([Question(f"SELECT {summary} FROM ({sql})", cypher, whole=True)])
    for name, row in rows.items():
        groups = agreed(name, row.values())[0][0]
        sheet.row("laundering", {"question": name, "rows": groups, "our build": build, **row})
    if not sheet.quick:
        theirs, ours = ([row[way] for row in rows.values()] for way in ("Spark SQL", _OURS))
        sheet.faster("Fan-in and scatter-gather in 20M payments, built, against Spark SQL", theirs, ours, 8)
