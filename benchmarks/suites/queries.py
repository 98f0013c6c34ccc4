"""Cypher queries on built graphs: groups in wiki-Vote, FinBench's complex reads, and what a query adds to a pattern."""

from dataclasses import replace
from statistics import median
from typing import Any

from benchmarks import workloads
from benchmarks.peers import SQL_PEERS, Peer
from benchmarks.questions import Question
from benchmarks.sheet import Sheet, agreed, ratio
from benchmarks.timing import Timing, once, timed
from stwig_spark import Graph
from tests.support import finbench

_OURS = "`query`"
_SUMMARY = ("count(*)", "sum(n)", "sum(x * n + y)")
_LADYBUG_SECONDS = 20
_BY_EDGE = "WHERE a.id < b.id RETURN a.id AS x, b.id AS y, count(*) AS n"
_ORDERED = "(SELECT * FROM e WHERE src < dst)"
# Ours, the SQL, and Ladybug's. The SQL finds each triangle once, and gets the 4-cycles from counts of wedges.
_GROUPS = {
    "pairs with at least 20 common neighbours": (
        """MATCH (a)--(m)--(b) WHERE a.id < b.id
           WITH a, b, count(*) AS n WHERE n >= 20 RETURN a.id AS x, b.id AS y, n""",
        """SELECT s.dst x, t.dst y, count(*) n FROM e s JOIN e t ON s.src = t.src AND s.dst < t.dst
           GROUP BY 1, 2 HAVING count(*) >= 20""",
        "MATCH (a)<-[]-(m)-[]->(b) WHERE a.id < b.id WITH a.id AS x, b.id AS y, count(*) AS n WHERE n >= 20",
    ),
    "triangles through each edge": (
        f"MATCH (a)--(b)--(c)--(a) {_BY_EDGE}",
        f"""SELECT CASE side WHEN 1 THEN s.dst ELSE s.src END x, CASE side WHEN 0 THEN s.dst ELSE t.dst END y,
                   count(*) n
            FROM {_ORDERED} s JOIN {_ORDERED} t ON s.dst = t.src JOIN {_ORDERED} u ON u.src = s.src AND u.dst = t.dst
            CROSS JOIN (VALUES (0), (1), (2)) sides(side) GROUP BY 1, 2""",
        f"MATCH (a)-[]->(b)-[]->(c), (a)-[]->(c) {_BY_EDGE.replace('RETURN', 'WITH')}",
    ),
    "4-cycles through each edge": (
        f"MATCH (a)--(b)--(c)--(d)--(a) {_BY_EDGE}",
        """WITH wedges AS (SELECT s.dst a, t.dst c, count(*) n FROM e s JOIN e t ON s.src = t.src AND s.dst <> t.dst
                           GROUP BY 1, 2 HAVING count(*) > 1)
           SELECT s.src x, s.dst y, sum(w.n - 1) n
           FROM e s JOIN e t ON s.dst = t.src AND s.src < s.dst JOIN wedges w ON w.a = s.src AND w.c = t.dst
           GROUP BY 1, 2""",
        """MATCH (a)<-[]-(m)-[]->(c) WHERE a.id <> c.id WITH a, c, count(*) AS wedges WHERE wedges > 1
           MATCH (a)-[]->(b)-[]->(c) WHERE a.id < b.id WITH a.id AS x, b.id AS y, sum(wedges - 1) AS n""",
    ),
}
_HOUSE = "(a)--(b)--(c)--(d)--(a)--(e)--(b)"
_APART = {_HOUSE: "WHERE e <> c AND e <> d"}  # which no edge already keeps apart
_ALIKE_ATTEMPTS = 7


def _groups(sheet: Sheet, spark: Any) -> None:
    work, summary = workloads.wiki_vote(), ", ".join(_SUMMARY)
    tables, rows = work.symmetric_tables, {}
    with Graph(None, spark.read.parquet(str(tables["e"])).where("src < dst"), directed=False) as graph:

        def answer(text: str) -> list[tuple[int, ...]]:
            return [tuple(graph.query(text).selectExpr(*_SUMMARY).first())]

        for name, (text, _, _) in _GROUPS.items():
            answer(text)
            rows[name] = {_OURS: timed(answer, text)}
        _beside_patterns(sheet, graph)
    asked = {
        name: Question(f"SELECT {summary} FROM ({sql})", f"{cypher} RETURN {summary}", whole=True)
        for name, (_, sql, cypher) in _GROUPS.items()
    }
    for engine in (*SQL_PEERS, "Ladybug"):
        seconds = {"cut_off": _LADYBUG_SECONDS} if engine == "Ladybug" else {}
        with Peer(engine, tables, asked["triangles through each edge"], **seconds) as peer:
            for name, question in asked.items():
                rows[name][engine] = peer.time([question])
    for name, row in rows.items():
        sheet.row("query-groups", {"question": name, "groups": agreed(name, row.values())[0][0], **row})
    for engine, least in (("Spark SQL", 10), ("DuckDB", 1)):
        theirs, ours = ([row[way] for row in rows.values()] for way in (engine, _OURS))
        sheet.faster(f"Cypher groups in wiki-Vote, built, against {engine}", theirs, ours, least)


def _beside_patterns(sheet: Sheet, graph: Any) -> None:
    """The two take turns, since their difference is smaller than the machine's drift."""
    ways = {
        f"{name}, counted": (
            lambda text=text: graph.query(f"MATCH {text} {_APART.get(text, '')} RETURN count(*)").first()[0],
            lambda text=text: graph.count(text),
        )
        for name, text in (("4-cycles", workloads.SQUARE), ("4-cliques", workloads.CLIQUE), ("houses", _HOUSE))
    }
    ways["triangles, listed"] = (
        lambda: workloads.consumed(graph.query(f"MATCH {workloads.TRIANGLE} RETURN a.id AS a, b.id AS b, c.id AS c")),
        lambda: workloads.consumed(graph.match(workloads.TRIANGLE)),
    )
    times = []
    for name, both in ways.items():
        attempts = [[once(way) for way in both] for _ in range(_ALIKE_ATTEMPTS)]
        agreed(name, attempts[0])
        times.append([Timing(median(own.seconds for own in way)) for way in zip(*attempts)])
        sheet.row("query-overhead", {"question": name, _OURS: times[-1][0], "`count` or `match`": times[-1][1]})
    sheet.at_most("A query, against the `count` or `match` that means the same", ratio(*zip(*times)), 1.1)


def _finbench(sheet: Sheet, spark: Any) -> None:
    files = {name: workloads.parquet(f"finbench-{name}", own.to_batches()) for name, own in finbench.tables().items()}
    rows: dict[int, dict[str, Timing]] = {number: {} for number in finbench.READS}

    def keep(number: int, engine: str, timing: Timing) -> None:
        rows[number][engine] = replace(timing, answer=finbench.comparable(timing.answer))

    # Each engine goes through all of them twice, and the first round warms it up.
    rounds = [*finbench.READS.items()] * 2
    with finbench.graph_of({name: spark.read.parquet(str(path)) for name, path in files.items()}) as graph:
        for number, read in rounds:
            keep(number, _OURS, timed(lambda own: graph.query(own.cypher, own.params).collect(), read))
    for engine in SQL_PEERS:
        with Peer(engine, files, Question("SELECT count(*) FROM transfer")) as peer:
            for number, read in rounds:
                keep(number, engine, peer.time([Question(read.sql, whole=True)]))
    for number, row in rows.items():
        sheet.row("finbench", {"read": number, "rows": len(agreed(f"read {number}", row.values())), **row})
    theirs, ours = ([row[way] for row in rows.values()] for way in ("Spark SQL", _OURS))
    sheet.faster("FinBench's complex reads, built, against Spark SQL", theirs, ours, 3)


def run(sheet: Sheet) -> None:
    with workloads.bench_spark() as spark:
        workloads.warm_up(spark)
        _groups(sheet, spark)
        _finbench(sheet, spark)
