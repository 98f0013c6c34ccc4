"""The twelve complex reads of LDBC FinBench, without truncation, as we read its specification: in Cypher and in SQL.

The SQL runs on DuckDB and on Spark. In it `$name` is replaced by a literal, and a path with no bound is followed for
`_LEVELS` edges, which favours the peer.
"""

import datetime
import gzip
import re
from typing import NamedTuple

import pyarrow as pa
from pyarrow import csv

from tests.support.published import DATA

VERTICES = ("Account", "Company", "Loan", "Medium", "Person")
EDGES = {
    "transfer": ("Account", "transfer", "Account"),
    "withdraw": ("Account", "withdraw", "Account"),
    "repay": ("Account", "repay", "Loan"),
    "deposit": ("Loan", "deposit", "Account"),
    "signIn": ("Medium", "signIn", "Account"),
    "own": ("Person", "own", "Account"),
    "companyOwn": ("Company", "own", "Account"),
    "invest": ("Person", "invest", "Company"),
    "guarantee": ("Person", "guarantee", "Person"),
    "applies": ("Person", "apply", "Loan"),
}
WINDOW = {
    name: datetime.datetime(*day, tzinfo=datetime.timezone.utc)
    for name, day in (("start", (2020, 6, 1)), ("end", (2022, 12, 1)))
}
_LEVELS = 6


def _file_of(source, label, target):
    return source + label[0].upper() + label[1:] + target


def tables():
    def read(file, *keys):
        table = csv.read_csv(DATA / "finbench" / f"{file}.csv.gz", parse_options=csv.ParseOptions(delimiter="|"))
        table = table.rename_columns([*keys, *table.column_names[len(keys) :]])
        return table.drop_columns("createTime").append_column("ts", table["createTime"].cast(pa.timestamp("us", "UTC")))

    files = {name: _file_of(*key) for name, key in EDGES.items()}
    return {name: read(name, "id") for name in VERTICES} | {
        name: read(file, "src", "dst") for name, file in files.items()
    }


def _columns(file):
    with gzip.open(DATA / "finbench" / f"{file}.csv.gz", "rt") as lines:
        return lines.readline().strip().split("|")


def definition():
    """Over the files as they are. The reads call each key `id`, and each time `ts`."""

    def properties(names):
        return ", ".join(f"{name} AS ts" if name == "createTime" else name for name in names)

    def of_vertices(name):
        key, *others = _columns(name)
        return f"'{DATA}/finbench/{name}.csv.gz' KEY ({key}) PROPERTIES ({key} AS id, {properties(others)})"

    def of_edges(source, label, target):
        src, dst, *others = _columns(file := _file_of(source, label, target))
        return (
            f"'{DATA}/finbench/{file}.csv.gz' SOURCE KEY ({src}) REFERENCES {source} "
            f"DESTINATION KEY ({dst}) REFERENCES {target} LABEL {label} PROPERTIES ({properties(others)})"
        )

    vertices, edges = ", ".join(map(of_vertices, VERTICES)), ", ".join(of_edges(*key) for key in EDGES.values())
    return f"CREATE PROPERTY GRAPH finbench VERTEX TABLES ({vertices}) EDGE TABLES ({edges})"


def comparable(rows):
    """Sums of doubles depend on the order of their terms."""
    return [
        [f"{value:.9g}" if isinstance(value, float | int) and abs(value) < 1e11 else value for value in row]
        for row in rows
    ]


class Read(NamedTuple):
    cypher: str
    template: str
    given: dict

    @property
    def params(self):
        return WINDOW | self.given

    @property
    def sql(self):
        def literal(found):
            value = self.params[found[1]]
            return f"TIMESTAMP '{value:%Y-%m-%d}'" if isinstance(value, datetime.date) else str(value)

        return re.sub(r"\$(\w+)", literal, self.template)


def _in(edge):
    return f"$start < {edge}.ts AND {edge}.ts < $end"


def _timely(*names):
    return ", ".join(f"{name}s AS (SELECT * FROM {name} e WHERE {_in('e')})" for name in names)


def _three_hops(table, starts, near="src", far="dst", step="e.ts > h.ts"):
    """`hops` has the last edge of each path of 1 to 3, with its length and its vertices so far."""
    first = f"""h1 AS (SELECT e.*, e.{far} AS v, 1 AS n, concat(e.{near}, ' ', e.{far}) AS trace, e.ts AS ts1
                       FROM {table} e WHERE e.{near} IN ({starts}))"""
    later = (
        f"h{n} AS (SELECT e.*, e.{far} AS v, {n} AS n, concat(h.trace, ' ', e.{far}) AS trace, h.ts1 "
        f"FROM h{n - 1} h JOIN {table} e ON e.{near} = h.v AND {step} AND e.ts <> h.ts1)"
        for n in (2, 3)
    )
    return ", ".join(
        [first, *later, "hops AS (SELECT * FROM h1 UNION ALL SELECT * FROM h2 UNION ALL SELECT * FROM h3)"]
    )


def _levels(table):
    """`reached` has each vertex that is so many edges from `$id`."""
    levels = [f"l1 AS (SELECT DISTINCT dst FROM {table} WHERE src = $id)"]
    levels += [
        f"l{n + 1} AS (SELECT DISTINCT dst FROM {table} WHERE src IN (SELECT dst FROM l{n}))" for n in range(1, _LEVELS)
    ]
    every = " UNION ALL ".join(f"SELECT dst, {n} AS n FROM l{n}" for n in range(1, _LEVELS + 1))
    return ", ".join([*levels, f"reached AS ({every})"])


def _total(table, end):
    return f"(SELECT coalesce(sum(amount), 0) FROM {table} WHERE {end} = $id AND amount > $threshold)"


def _ratio(above, below):
    return f"CASE WHEN {below} = 0 THEN -1.0 ELSE round({above} / {below}, 3) END"


def _summed(name, pattern, kept):
    return f"OPTIONAL MATCH {pattern} WHERE {_in('e')} AND e.amount > $threshold WITH {kept}, sum(e.amount) AS {name}"


_DEPOSITED = "SELECT dst FROM deposits WHERE src = $id"
_OWNED = "SELECT dst FROM own WHERE src = $id"
READS = {
    1: Read(
        f"""MATCH (:Account {{id: $id}})-[t:transfer*1..3 WHERE {_in("t")} AND prev(t).ts < t.ts]->(other:Account),
                  (other)<-[s:signIn]-(m:Medium {{isBlocked: true}}) WHERE {_in("s")}
            RETURN DISTINCT other.id AS other, size(t) AS distance, m.id AS medium, m.mediumType AS kind
            ORDER BY distance, other, medium""",
        f"""WITH {_timely("transfer", "signIn")}, {_three_hops("transfers", "$id")}
            SELECT DISTINCT h.v, h.n, m.id, m.mediumType FROM hops h JOIN signIns s ON s.dst = h.v
            JOIN Medium m ON m.id = s.src AND m.isBlocked ORDER BY 2, 1, 3""",
        {"id": 4648559240376485622},
    ),
    2: Read(
        f"""MATCH (:Person {{id: $id}})-[:own]->(:Account)
              <-[t:transfer*1..3 WHERE {_in("t")} AND prev(t).ts > t.ts]-(other),
                  (other)<-[d:deposit]-(loan:Loan) WHERE {_in("d")}
            WITH DISTINCT other, loan
            RETURN other.id AS other, sum(loan.loanAmount) AS amount, sum(loan.balance) AS balance ORDER BY other""",
        f"""WITH {_timely("transfer", "deposit")}, {_three_hops("transfers", _OWNED, "dst", "src", "e.ts < h.ts")}
            SELECT d.dst, sum(l.loanAmount), sum(l.balance) FROM Loan l
            JOIN (SELECT DISTINCT src, dst FROM deposits WHERE dst IN (SELECT v FROM hops)) d ON d.src = l.id
            GROUP BY 1 ORDER BY 1""",
        {"id": 8796093022643},
    ),
    3: Read(
        f"""OPTIONAL MATCH p =
              shortestPath((:Account {{id: $id}})-[t:transfer* WHERE {_in("t")}]->(:Account {{id: $other}}))
            RETURN coalesce(length(p), -1) AS distance""",
        f"""WITH {_timely("transfer")}, {_levels("transfers")}
            SELECT coalesce(min(n), -1) FROM reached WHERE dst = $other""",
        {"id": 59672695062661119, "other": 4751579081852585664},
    ),
    4: Read(
        f"""MATCH (src:Account {{id: $id}})-[e:transfer]->(:Account {{id: $other}})-[onward:transfer]->(other:Account)
            WHERE {_in("e")} AND {_in("onward")}
            WITH DISTINCT src, other, onward
            WITH src, other, count(*) AS n3, sum(onward.amount) AS sum3, max(onward.amount) AS max3
            MATCH (other)-[back:transfer]->(src) WHERE {_in("back")}
            RETURN other.id AS id, count(*) AS n2, sum(back.amount) AS sum2, max(back.amount) AS max2, n3, sum3, max3
            ORDER BY sum2 DESC, sum3 DESC, id""",
        f"""WITH {_timely("transfer")},
              back AS (SELECT src AS v, count(*) n, sum(amount) s, max(amount) m
                FROM transfers WHERE dst = $id GROUP BY 1),
              onward AS (SELECT dst AS v, count(*) n, sum(amount) s, max(amount) m
                FROM transfers WHERE src = $other GROUP BY 1)
            SELECT b.v, b.n, b.s, b.m, o.n, o.s, o.m FROM back b JOIN onward o ON o.v = b.v
            WHERE EXISTS (SELECT 1 FROM transfers WHERE src = $id AND dst = $other) ORDER BY 3 DESC, 6 DESC, 1""",
        {"id": 4822510775983669361, "other": 4814910951612481643},
    ),
    5: Read(
        f"""MATCH (:Person {{id: $id}})-[:own]->(src:Account),
                  p = (src)-[t:transfer*1..3 WHERE {_in("t")} AND prev(t).ts < t.ts]->(:Account)
            RETURN DISTINCT length(p) AS hops,
              reduce(text = toString(src.id), v IN tail(nodes(p)) | text + ' ' + v.id) AS trace
            ORDER BY hops DESC, trace""",
        f"""WITH {_timely("transfer")}, {_three_hops("transfers", _OWNED)}
            SELECT DISTINCT n, trace FROM hops ORDER BY 1 DESC, 2""",
        {"id": 17592186045204},
    ),
    6: Read(
        f"""MATCH (:Account {{id: $id}})<-[w:withdraw]-(mid:Account) WHERE {_in("w")} AND w.amount > $threshold
            WITH mid, sum(w.amount) AS withdrawn
            MATCH (mid)<-[t:transfer]-(:Account) WHERE {_in("t")} AND t.amount > $threshold
            WITH mid, withdrawn, count(*) AS transfers, sum(t.amount) AS received WHERE transfers > 3
            RETURN mid.id AS id, received, withdrawn ORDER BY withdrawn DESC, id""",
        f"""WITH {_timely("transfer", "withdraw")},
              w AS (SELECT src, sum(amount) AS total FROM withdraws WHERE dst = $id AND amount > $threshold GROUP BY 1)
            SELECT w.src, sum(t.amount), w.total FROM w JOIN transfers t ON t.dst = w.src AND t.amount > $threshold
            GROUP BY 1, 3 HAVING count(*) > 3 ORDER BY 3 DESC, 1""",
        {"id": 4680084437768077990, "threshold": 1_000_000},
    ),
    7: Read(
        f"""MATCH (mid:Account {{id: $id}})
            OPTIONAL MATCH (src:Account)-[e:transfer]->(mid) WHERE {_in("e")} AND e.amount > $threshold
            WITH mid, count(DISTINCT src) AS sources, sum(e.amount) AS received
            OPTIONAL MATCH (mid)-[e:transfer]->(dst:Account) WHERE {_in("e")} AND e.amount > $threshold
            WITH sources, received, count(DISTINCT dst) AS targets, sum(e.amount) AS sent
            RETURN sources, targets, {_ratio("received", "sent")} AS ratio""",
        f"""WITH {_timely("transfer")}, totals AS (
              SELECT count(DISTINCT CASE WHEN dst = $id THEN src END) AS sources,
                     count(DISTINCT CASE WHEN src = $id THEN dst END) AS targets,
                     sum(CASE WHEN dst = $id THEN amount ELSE 0 END) AS received,
                     sum(CASE WHEN src = $id THEN amount ELSE 0 END) AS sent
              FROM transfers WHERE $id IN (src, dst) AND amount > $threshold)
            SELECT sources, targets, {_ratio("received", "sent")} FROM totals""",
        {"id": 4819414551239854847, "threshold": 1_000_000},
    ),
    8: Read(
        f"""MATCH (loan:Loan {{id: $id}})-[d:deposit]->(src:Account),
                  (src)-[t:transfer|withdraw*1..3 WHERE {_in("t")} AND t.amount > $threshold * prev(t).amount]->(dst)
            WHERE {_in("d")}
            WITH loan, dst, last(t) AS inflow, min(size(t)) + 1 AS hops
            WITH loan, dst, sum(inflow.amount) AS total, min(hops) AS distance
            RETURN dst.id AS id, round(total / loan.loanAmount, 3) AS ratio, distance ORDER BY distance DESC, id""",
        f"""WITH {_timely("transfer", "withdraw", "deposit")},
              moves AS (SELECT * FROM transfers UNION ALL SELECT * FROM withdraws),
              {_three_hops("moves", _DEPOSITED, step="e.amount > $threshold * h.amount")},
              inflows AS (SELECT src, dst, ts, amount, min(n) + 1 AS n FROM hops GROUP BY 1, 2, 3, 4)
            SELECT dst, round(sum(amount) / (SELECT max(loanAmount) FROM Loan WHERE id = $id), 3), min(n) FROM inflows
            GROUP BY 1 ORDER BY 3 DESC, 1""",
        {"id": 4860228422862897461, "threshold": 0.5},
    ),
    9: Read(
        f"""MATCH (mid:Account {{id: $id}})
            {_summed("deposited", "(:Loan)-[e:deposit]->(mid)", "mid")}
            {_summed("repaid", "(mid)-[e:repay]->(:Loan)", "mid, deposited")}
            {_summed("received", "(:Account)-[e:transfer]->(mid)", "mid, deposited, repaid")}
            {_summed("sent", "(mid)-[e:transfer]->(:Account)", "deposited, repaid, received")}
            RETURN {_ratio("deposited", "repaid")} AS ratioRepay, {_ratio("deposited", "sent")} AS ratioDeposit,
                   {_ratio("received", "sent")} AS ratioTransfer""",
        f"""WITH {_timely("deposit", "repay", "transfer")}, totals AS (
              SELECT {_total("deposits", "dst")} AS deposited, {_total("repays", "src")} AS repaid,
                     {_total("transfers", "dst")} AS received, {_total("transfers", "src")} AS sent)
            SELECT {_ratio("deposited", "repaid")}, {_ratio("deposited", "sent")}, {_ratio("received", "sent")}
            FROM totals""",
        {"id": 4809844402031693121, "threshold": 1_000_000},
    ),
    10: Read(
        f"""MATCH (p:Person)-[e:invest]->(c:Company) WHERE p.id IN [$id, $other] AND {_in("e")}
            WITH c, count(DISTINCT p) AS investors
            WITH count(*) AS either, sum(investors - 1) AS shared
            RETURN CASE WHEN either = 0 THEN 0.0 ELSE round(1.0 * shared / either, 3) END AS similarity""",
        f"""WITH {_timely("invest")},
              companies AS (SELECT count(DISTINCT src) AS n FROM invests WHERE src IN ($id, $other) GROUP BY dst)
            SELECT coalesce(round(avg(n - 1), 3), 0) FROM companies""",
        {"id": 17592186044812, "other": 26388279067144},
    ),
    11: Read(
        f"""MATCH (:Person {{id: $id}})-[g:guarantee* WHERE {_in("g")}]->(p:Person)
            WITH DISTINCT p
            MATCH (p)-[:apply]->(loan:Loan)
            WITH DISTINCT loan
            RETURN sum(loan.loanAmount) AS amount, count(*) AS loans""",
        f"""WITH {_timely("guarantee")}, {_levels("guarantees")}
            SELECT coalesce(sum(loanAmount), 0), count(*) FROM Loan
            WHERE id IN (SELECT dst FROM applies WHERE src IN (SELECT dst FROM reached))""",
        {"id": 6597069767803},
    ),
    12: Read(
        f"""MATCH (:Person {{id: $id}})-[:own]->(:Account)-[t:transfer]->(theirs:Account)<-[:own]-(:Company)
            WHERE {_in("t")}
            RETURN theirs.id AS id, sum(t.amount) AS amount ORDER BY amount DESC, id""",
        f"""WITH {_timely("transfer")}
            SELECT dst, sum(amount) FROM transfers WHERE src IN ({_OWNED}) AND dst IN (SELECT dst FROM companyOwn)
            GROUP BY 1 ORDER BY 2 DESC, 1""",
        {"id": 17592186045013},
    ),
}
