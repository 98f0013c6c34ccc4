"""Questions of the bank, each as we ask it and as a careful author of SQL would. Every answer is one line of text."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any

from benchmarks.payments import rising

ACCOUNT = "{account}"  # stands for an ordinary one that pays a few others


@dataclass(frozen=True)
class BankQuestion:
    """`sql` gives the rows of the pattern or the query, and `summary` reads the columns that they have in common."""

    text: str
    where: str | None
    columns: tuple[str, ...]  # of our rows
    sql: str
    summary: tuple[str, ...]
    is_through_hubs: bool = False
    is_like_the_ring: bool = False
    duckdb: str | None = None  # where it has a better way

    def _summary(self) -> str:
        sums = (f"coalesce(sum({value}), 0)" for value in self.summary)
        return f"concat_ws(' ', {', '.join(['count(*)', *sums])})"

    def answer(self, graph: Any, account: str) -> str:
        text = self.text.replace(ACCOUNT, account)
        rows = graph.query(text) if text.startswith("MATCH") else graph.match(text, where=self.where)
        return rows.selectExpr(*self.columns or "*").selectExpr(self._summary()).first()[0]

    @property
    def is_of_payments_alone(self) -> bool:
        """Whether it is a pattern with a window, which a graph of that one table can answer."""
        return not re.search("MATCH|HOLDS|!", self.text) and "INTERVAL" in (self.where or "")

    def of_payments_alone(self, graph: Any) -> str:
        return replace(self, text=self.text.replace(":PAID", "")).answer(graph, "")

    def for_peer(self, name: str, account: str, ending: str = "") -> str:
        sql = self.duckdb if name == "DuckDB" and self.duckdb else self.sql
        return f"SELECT {self._summary()} FROM ({sql.replace(ACCOUNT, account)} {ending}) found"


def _of_payments(names: str) -> tuple[str, ...]:
    """Every column of each is read."""
    ids, amounts = (" + ".join(f"{name}.{column}" for name in names) for column in ("txn_id", "amount"))
    texts = " + ".join(f"length({name}.{column})" for name in names for column in ("payee", "channel", "reference"))
    return f"{ids} AS ids", f"{amounts} AS amounts", f"{texts} AS texts"


def _joined(edges: list[tuple[str, str, str]], *conditions: str, apart: bool = True) -> str:
    """The rest of a SELECT. A cash deposit's payer is null, and differs from every account."""
    ends: dict[str, str] = {}
    tests = []
    for source, name, target in edges:
        for end, column in ((source, f"{name}.payer"), (target, f"{name}.payee")):
            tests += [f"{ends[end]} = {column}"] if end in ends else []
            ends.setdefault(end, column)
    tests += [f"coalesce({one} <> {other}, true)" for one, other in combinations(ends.values(), 2) if apart]
    tables = ", ".join(f"payments {name}" for _, name, _ in edges)
    return f"FROM {tables} WHERE {' AND '.join([*tests, *conditions])}"


def _pattern(edges: list[tuple[str, str, str]]) -> str:
    return ", ".join("({})-[{}:PAID]->({})".format(*edge) for edge in edges)


def _listed(
    edges: list[tuple[str, str, str]], where: list[str], for_sql: list[str], more: str = "", **marks: bool
) -> BankQuestion:
    columns = _of_payments("".join(name for _, name, _ in edges))
    sql = f"SELECT {', '.join(columns)} {_joined(edges, *for_sql)}"
    return BankQuestion(
        _pattern(edges) + more, " AND ".join(where) or None, columns, sql, ("ids", "amounts", "texts"), **marks
    )


def _ring_edges(length: int) -> list[tuple[str, str, str]]:
    vertices = "abcdf"[:length]
    return list(zip(vertices, "stuwx", vertices[1:] + "a"))


def _ring(length: int, days: int, *conditions: str, **marks: bool) -> BankQuestion:
    written, implied = rising("stuwx"[:length], f"INTERVAL {days} DAYS", "booked_at")
    return _listed(_ring_edges(length), [*written, *conditions], [*written, *implied, *conditions], **marks)


_WRITTEN, _IMPLIED = rising("stu", "INTERVAL 3 DAYS", "booked_at")
_RING_SQL = _joined(_ring_edges(3), *_WRITTEN, *_IMPLIED, apart=False)
_RING = "MATCH (a)-[s:PAID]->(b)-[t:PAID]->(c)-[u:PAID]->(a) WHERE s.booked_at < t.booked_at < u.booked_at AND "
_IN_3_DAYS = "u.booked_at <= s.booked_at + duration('P3D')"
_IDS = "s.txn_id + t.txn_id + u.txn_id AS ids"
_EITHER = (
    "(u.booked_at <= s.booked_at + INTERVAL 1 DAY OR s.amount > 100 AND u.booked_at <= s.booked_at + INTERVAL 3 DAYS)"
)
_HOPS, _FAN = [("a", "s", "b"), ("b", "t", "c")], list(zip("abc", "stu", "ddd"))
_IN_30_DAYS = list(rising("st", "INTERVAL 30 DAYS", "booked_at")[0])
_RISKY = "{} IN (SELECT iban FROM accounts JOIN customers USING (customer_id) WHERE risk > {})"
_SAVINGS = "{} IN (SELECT iban FROM accounts WHERE kind = 'savings')"
_LARGE = ["s.channel = 'refund'", "t.amount > 1000"]
_BY_TIME = "PARTITION BY payee ORDER BY booked_at RANGE BETWEEN"
_LAST_DAY = f"{_BY_TIME} INTERVAL 86400 SECOND PRECEDING AND INTERVAL 1 SECOND PRECEDING"
_NEXT_DAY = f"{_BY_TIME} CURRENT ROW AND INTERVAL 24 HOURS FOLLOWING"
_FAN_IN = """SELECT payee, max(senders) AS senders FROM (
             SELECT payee, {} AS senders FROM payments WHERE amount > 900 AND channel <> 'cash') windows
             WHERE senders >= 3 GROUP BY payee"""
_SENDERS = f"SELECT txn_id, {{}} AS senders FROM payments WINDOW w AS ({_LAST_DAY})"
_CASH = "count(CASE WHEN payer IS NULL THEN 1 END) OVER w"


def _query(text: str, sql: str, *summary: str, **more: Any) -> BankQuestion:
    return BankQuestion(text, None, (), sql, summary, **more)


RING, SENDERS = "ring of 3 in 3 days", "senders of the last 24 hours, for every payment"
QUESTIONS = {
    RING: _ring(3, 3, is_through_hubs=True),
    "the ring, with no payment back": _listed(
        _ring_edges(3),
        list(_WRITTEN),
        [*_WRITTEN, *_IMPLIED, "NOT EXISTS (SELECT 1 FROM payments r WHERE r.payer = s.payee AND r.payee = s.payer)"],
        ", !(b)-[:PAID]->(a)",
        is_like_the_ring=True,
    ),
    "the ring, and its optional cash deposits": _query(
        f"{_RING}{_IN_3_DAYS} OPTIONAL MATCH (a)<-[k:PAID]-() WHERE k.channel = 'cash' RETURN {_IDS}, k.amount AS cash",
        f"""SELECT ids, amount AS cash FROM (SELECT {_IDS}, s.payer AS account {_RING_SQL}) rings
            LEFT JOIN payments ON payee = account AND channel = 'cash'""",
        "ids",
        "cash",
        is_like_the_ring=True,
    ),
    "the ring, unless a large deposit exists": _query(
        f"{_RING}{_IN_3_DAYS} AND NOT EXISTS {{ (a)<-[k:PAID]-() WHERE k.channel = 'cash' AND k.amount > 100 }} "
        f"RETURN {_IDS}",
        f"""SELECT {_IDS} {_RING_SQL} AND NOT EXISTS (
            SELECT 1 FROM payments k WHERE k.payee = s.payer AND k.channel = 'cash' AND k.amount > 100)""",
        "ids",
        is_like_the_ring=True,
    ),
    "the ring, in either of two windows": _listed(
        _ring_edges(3), [*_WRITTEN[:2], _EITHER], [*_WRITTEN, *_IMPLIED, _EITHER], is_like_the_ring=True
    ),
    "the ring, by duration.inSeconds": _query(
        f"{_RING}duration.inSeconds(s.booked_at, u.booked_at).seconds <= 259200 RETURN {_IDS}",
        f"SELECT {_IDS} {_RING_SQL}",
        "ids",
        is_like_the_ring=True,
    ),
    "ring of 4 in 3 days": _ring(4, 3, is_through_hubs=True),
    "ring of 5 in 3 days, each 90 to 100% of the last": _ring(
        5,
        3,
        *(f"{t}.amount BETWEEN 0.9 * {s}.amount AND {s}.amount" for s, t in pairwise("stuwx")),
        is_through_hubs=True,
    ),
    "three senders to one account in an hour": _listed(
        _FAN,
        list((in_an_hour := rising("stu", "INTERVAL 1 HOUR", "booked_at"))[0]),
        [*in_an_hour[0], *in_an_hour[1]],
        is_through_hubs=True,
    ),
    "ring of 4, each over 1,000, in 7 days": _ring(4, 7, *(f"{edge}.amount > 1000" for edge in "stuw")),
    "two hops from one account": _listed(
        [(f"a {{iban: '{ACCOUNT}'}}", "s", "b"), _HOPS[1]], [], [f"s.payer = '{ACCOUNT}'"]
    ),
    "two hops through the riskiest 1%, in 30 days": _listed(
        _HOPS,
        ["h.risk > 0.99", *_IN_30_DAYS],
        [_RISKY.format("s.payee", 0.99), _RISKY.format("t.payer", 0.99), *_IN_30_DAYS],
        ", (h)-[:HOLDS]->(b)",
    ),
    "two risky accounts that pay one counterparty": replace(
        _listed(
            [("a", "s", "c"), ("b", "t", "c")],
            ["g.risk > 0.995", "h.risk > 0.995", "s.booked_at < t.booked_at"],
            [],
            ", (g)-[:HOLDS]->(a), (h)-[:HOLDS]->(b)",
        ),
        sql=f"""WITH risky AS (SELECT payments.*, customer_id FROM customers JOIN accounts USING (customer_id)
                JOIN payments ON payer = iban WHERE risk > 0.995 AND payer <> payee)
                SELECT {", ".join(_of_payments("st"))} FROM risky s JOIN risky t ON s.payee = t.payee
                WHERE s.booked_at < t.booked_at AND s.customer_id <> t.customer_id""",
    ),
    "a refund to savings, and then a large payment": _listed(
        _HOPS, ["b.kind = 'savings'", *_LARGE], [_SAVINGS.format("s.payee"), *_LARGE]
    ),
    "the three payees with the greatest totals": _query(
        "MATCH ()-[t:PAID]->(b) RETURN b.iban AS iban, sum(t.amount) AS total ORDER BY total DESC LIMIT 3",
        "SELECT payee AS iban, sum(amount) AS total FROM payments GROUP BY payee ORDER BY total DESC LIMIT 3",
        "total",
        "length(iban)",
    ),
    "the count of cash payments": _query(
        "MATCH ()-[t:PAID]->() WHERE t.channel = 'cash' RETURN count(*) AS n",
        "SELECT count(*) AS n FROM payments WHERE channel = 'cash'",
        "n",
    ),
    "fan-out: three payees of 900 or more in a day": _query(
        """MATCH (a)-[t:PAID]->(b) WHERE t.amount >= 900 AND t.channel <> 'cash'
           WITH a, date(t.booked_at) AS day, count(DISTINCT b) AS payees, sum(t.amount) AS total WHERE payees >= 3
           RETURN a.iban AS iban, payees, total""",
        """SELECT payer, count(DISTINCT payee) AS payees, sum(amount) AS total FROM payments
           WHERE amount >= 900 AND channel <> 'cash' GROUP BY payer, CAST(booked_at AS DATE) HAVING payees >= 3""",
        "payees",
        "total",
    ),
    "fan-in: three senders of over 900 in 24 hours": _query(
        """MATCH (b)<-[first:PAID]-() WHERE first.amount > 900 AND first.channel <> 'cash'
           MATCH (b)<-[t:PAID]-(a) WHERE t.amount > 900 AND t.channel <> 'cash'
             AND first.booked_at <= t.booked_at <= first.booked_at + duration('PT24H')
           WITH b, first, count(DISTINCT a) AS senders WHERE senders >= 3
           RETURN b.iban AS iban, max(senders) AS senders""",
        _FAN_IN.format(f"size(collect_set(payer) OVER ({_NEXT_DAY}))"),
        "senders",
        duckdb=_FAN_IN.format(f"count(DISTINCT payer) OVER ({_NEXT_DAY})"),
    ),
    "pass-through: nine tenths of over 1,000 sent on in a day": _query(
        """MATCH ()-[s:PAID]->(m)-[t:PAID]->() WHERE s.amount > 1000 AND t.amount > 900
             AND s.booked_at < t.booked_at <= s.booked_at + duration('PT24H') AND 0.9 * s.amount <= t.amount <= s.amount
           RETURN DISTINCT m.iban AS iban""",
        """SELECT DISTINCT s.payee AS iban FROM payments s JOIN payments t ON s.payee = t.payer
           WHERE s.amount > 1000 AND t.amount > 900 AND t.amount BETWEEN 0.9 * s.amount AND s.amount
           AND s.booked_at < t.booked_at AND t.booked_at <= s.booked_at + INTERVAL 24 HOURS""",
        "length(iban)",
    ),
    "customers who share a device with a listed one": _query(
        """MATCH (a)-[:USED]->(d)<-[:USED]-(b)-[:LISTED]->() WHERE a <> b
           RETURN DISTINCT a.customer_id AS customer""",
        """SELECT DISTINCT a.customer_id AS customer FROM watchlist JOIN logins b USING (customer_id)
           JOIN logins a ON a.device_id = b.device_id AND a.customer_id <> b.customer_id""",
        "customer",
    ),
    SENDERS: _query(
        """MATCH ()-[t:PAID]->(b)
           OPTIONAL MATCH (a)-[p:PAID]->(b) WHERE t.booked_at - duration('PT24H') <= p.booked_at < t.booked_at
           RETURN t.txn_id AS txn_id, count(DISTINCT a) AS senders""",
        _SENDERS.format(f"size(collect_set(payer) OVER w) + {_CASH}"),
        "senders",
        "txn_id % 7 * senders",
        is_through_hubs=True,
        duckdb=_SENDERS.format(f"count(DISTINCT payer) OVER w + {_CASH}"),
    ),
}
