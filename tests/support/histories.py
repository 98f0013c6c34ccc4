"""Tables that change at random, the patterns that a scan watches in them, and what brute force says it must report."""

import random
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

import pyarrow as pa
import pyarrow.parquet as pq

from stwig_spark import run_scan
from tests.support.oracle import Arrow, Data, Shape, brute_force, occurrence, symmetries

EDGE_COLUMNS = {"n": "int64", "src": "string", "dst": "string", "label": "string", "w": "int32", "day": "int32"}
EDGE_COLUMNS["note"] = "string"
VERTEX_COLUMNS = {"id": "string", "label": "string", "risky": "bool", "note": "string"}


class History:
    def __init__(self, seed, edges=30, missing_ends="keep"):
        self.missing_ends = missing_ends
        self.rng, self.day, self.edges, self._serial = random.Random(seed), 6, {}, 0
        self._ids = [f"v{at}" for at in range(8)]
        self.vertices = {id_: self._vertex(id_) for id_ in self._ids[:-1]}
        for _ in range(edges):
            self._insert(self.rng.randint(0, self.day))

    def _vertex(self, id_):
        return {"id": id_, "label": self.rng.choice("AAB"), "risky": self.rng.random() < 0.3, "note": ""}

    def _insert(self, day):
        self._serial += 1
        src, dst = self.rng.sample(self._ids, 2) if self.rng.random() < 0.95 else self._ids[:1] * 2
        label, weight = self.rng.choice("XXY"), self.rng.choice([None, 1, 2, 3, 4, 5])
        self.edges[self._serial] = dict(zip(EDGE_COLUMNS, (self._serial, src, dst, label, weight, day, "")))

    def advance(self):
        """A day's inserts, late rows, updates, deletes and flags."""
        rng, self.day = self.rng, self.day + 1
        for _ in range(rng.randint(3, 7)):
            self._insert(self.day if rng.random() < 0.7 else rng.randint(0, self.day))
        values = {"w": range(1, 6), "label": "XY", "dst": self._ids, "day": range(self.day + 1), "note": "abc"}
        for n in rng.sample(sorted(self.edges), rng.randint(1, 5)):
            name = rng.choice(sorted(values))
            self.edges[n] = self.edges[n] | {name: rng.choice(values[name])}
        for n in rng.sample(sorted(self.edges), rng.randint(0, 3)):
            del self.edges[n]
        for id_ in rng.sample(self._ids, rng.choice([0, 1, 1, 2])):
            if id_ in self.vertices and rng.random() < 0.2:
                del self.vertices[id_]
            else:
                self.vertices[id_] = self._vertex(id_)

    def data(self, horizon=None):
        stand_ins = {id_: dict.fromkeys(VERTEX_COLUMNS) | {"id": id_} for id_ in self._ids}
        vertices = (stand_ins if self.missing_ends == "keep" else {}) | self.vertices
        edges = [edge for edge in self.edges.values() if {edge["src"], edge["dst"]} <= vertices.keys()]
        return within(Data(vertices, edges), horizon)

    @property
    def left_out(self):
        return len(self.edges) - len(self.data().edges)

    def source(self, folder):
        return {"edges": folder / "edges", "vertices": folder / "vertices", "key": "n"}

    def write(self, folder):
        """As Parquet files, of which only those that have changed are written again."""
        parts = {"vertices": {at: list(self.vertices.values())[at::2] for at in range(2)}, "edges": {}}
        for n, edge in self.edges.items():
            parts["edges"].setdefault(n // 8, []).append(edge)
        for name, columns in (("vertices", VERTEX_COLUMNS), ("edges", EDGE_COLUMNS)):
            (folder / name).mkdir(exist_ok=True)
            files = {folder / name / f"{at}.parquet": rows for at, rows in parts[name].items()}
            for path in set((folder / name).iterdir()) - set(files):
                path.unlink()
            for path, rows in files.items():
                if not path.exists() or pq.read_table(path).to_pylist() != rows:
                    pq.write_table(pa.Table.from_pylist(rows, pa.schema(columns)), path)


def within(data, horizon):
    return Data(data.vertices, [edge for edge in data.edges if horizon is None or edge["day"] >= horizon])


@dataclass(frozen=True)
class Watched:
    """`matches` gives each match's identity with what its row shows, which `shown` finds in an output's row."""

    settings: dict
    matches: object
    shown: object


def of_shape(shape, where=None, keep=None, mode="injective", unique=False):
    moves = symmetries(shape) if unique else [range(len(shape.names))]

    def matches(data):
        return {(identity := occurrence(row, moves)): identity for row in brute_force(data, shape, mode, keep)}

    def shown(row):
        return occurrence([row[name]["n"] if name[0] == "e" else row[name] for name in shape.names], moves)

    settings = {"pattern": shape.text(), "mode": mode, "unique": unique} | ({"where": where} if where else {})
    return Watched(settings, matches, shown)


def _chain(length, named=True, is_ring=False, **more):
    ends = pairwise([*range(length), 0 if is_ring else length])
    arrows = [Arrow(*pair, name=f"e{at}" if named else None, **more) for at, pair in enumerate(ends)]
    return Shape([None] * (length + (not is_ring)), arrows)


def _rises(days, width):
    return all(one <= other for one, other in pairwise(days)) and days[-1] <= days[0] + width


def _ring_in_window(length, width):
    tests = [f"e{at}.day <= e{at + 1}.day" for at in range(length - 1)] + [f"e{length - 1}.day <= e0.day + {width}"]

    def keep(row):
        return _rises([row[f"e{at}"]["day"] for at in range(length)], width) and (row["e0"]["w"] or 0) > 1

    return of_shape(_chain(length, is_ring=True), " AND ".join([*tests, "e0.w > 1"]), keep)


def _paths(data):
    rows = (row for length in (1, 2) for row in brute_force(data, _chain(length, False, labels=("Y",))))
    return {row: (row[0], row[-1]) for row in rows}


def _timed_paths(data):
    def keep(row):
        return _rises([element["day"] for name, element in row.items() if name[0] == "e"], 1)

    rows = ((row, length) for length in (2, 3) for row in brute_force(data, _chain(length), keep=keep))
    return {row: (row[0], *row[length + 1 :]) for row, length in rows}


def _rings(data):
    shapes = [_chain(length, is_ring=True, labels=("X",)) for length in (2, 3)]
    edges = (frozenset(row[len(shape.labels) :]) for shape in shapes for row in brute_force(data, shape))
    return {edge: tuple(sorted(edge)) for edge in edges}


def _reachable(data):
    pairs = {(edge["src"], edge["dst"]) for edge in data.edges if edge["label"] == "Y"}
    while more := {(one[0], other[1]) for one in pairs for other in pairs if one[1] == other[0]} - pairs:
        pairs |= more
    return {pair: pair for pair in pairs if pair[0] != pair[1]}


def _unanswered(data):
    shape = Shape([None, None], [Arrow(0, 1, name="e0")], [Arrow(1, 0, labels=("Y",))])
    rows = brute_force(data, shape, "homomorphic", lambda row: (row["e0"]["w"] or 0) > 2)
    return {row: (row[0], row[2]) for row in rows}


def _passed_on(data):
    rows = brute_force(data, _chain(2), "homomorphic", lambda row: row["v2"]["risky"] and row["e0"] != row["e1"])
    return {row: row[3:] for row in rows}


WATCHED = {
    "flagged": of_shape(_chain(1), "v1.risky", lambda row: row["v1"]["risky"]),
    "ring": _ring_in_window(3, 3),
    "long_ring": _ring_in_window(4, 4),
    "triangles": of_shape(
        Shape([None] * 3, [Arrow(*ends, False, ("X",)) for ends in ((0, 1), (1, 2), (2, 0))]), unique=True
    ),
    "one_way": of_shape(Shape([("A",), None], [Arrow(0, 1)], [Arrow(1, 0)])),
    "dead_end": of_shape(Shape([None, None], [Arrow(0, 1, name="e0")], [Arrow(1, None, labels=("Y",))])),
    "induced": of_shape(_chain(2, False), mode="induced"),
    "fan": of_shape(
        Shape([None] * 3, [Arrow(0, 2, name="e0"), Arrow(1, 2, name="e1")]),
        "v0.risky AND v1.risky",
        lambda row: row["v0"]["risky"] and row["v1"]["risky"],
        unique=True,
    ),
    "paths": Watched({"pattern": "(a)-[:Y*1..2]->(b)"}, _paths, lambda row: (row["a"], row["b"])),
    "timed_paths": Watched(
        {"pattern": "(a)-[t*2..3 WHERE prev(t).day <= t.day AND t.day <= first(t).day + 1]->()"},
        _timed_paths,
        lambda row: (row["a"], *(edge["n"] for edge in row["t"])),
    ),
    "rings": Watched(
        {"pattern": "(a)-[t:X*2..3]->(a)", "unique": True},
        _rings,
        lambda row: tuple(sorted(edge["n"] for edge in row["t"])),
    ),
    "reachable": Watched({"pattern": "ANY SHORTEST (a)-[p:Y]->+(b)"}, _reachable, lambda row: (row["a"], row["b"])),
    "query": Watched(
        {
            "query": "MATCH (a)-[t]->(b) WHERE t.w > $least AND NOT (b)-[:Y]->(a) "
            "RETURN a.id AS payer, t.n AS n, t.note AS note",
            "params": {"least": 2},
        },
        _unanswered,
        lambda row: (row["payer"], row["n"]),
    ),
    "positive_query": Watched(
        {"query": "MATCH ()-[s]->()-[t]->(c) WHERE c.risky RETURN s, t.n AS n"},
        _passed_on,
        lambda row: (row["s"]["n"], row["n"]),
    ),
}


def rows_of_run(folder, run_id):
    files = (folder / f"run_id={run_id}").glob("*.parquet")
    return [row for file in files for row in pq.read_table(file, partitioning=None).to_pylist()]


@dataclass
class CheckedScan:
    """Each run is compared with the difference of two brute-force matches."""

    spark: object
    folder: object
    history: History
    names: tuple
    retain: int | None = None
    source: dict = field(default_factory=dict)
    watched: dict = field(default_factory=WATCHED.copy)
    horizon: int | None = None
    totals: Counter = field(default_factory=Counter)
    _before: Data | None = None
    _reported: dict = field(default_factory=dict)  # by pattern and id, the row that was last reported

    @property
    def config(self):
        source = self.history.source(self.folder) | {"missing_ends": self.history.missing_ends} | self.source
        source |= {"retain": {"column": "day", "last": self.retain}} if self.retain else {}
        places = {
            name: {"output": {"path": self.folder / name}, "withdrawn": {"path": self.folder / f"{name}-withdrawn"}}
            for name in self.names
        }
        patterns = {name: self.watched[name].settings | places[name] for name in self.names}
        return {"store": self.folder / "store", "source": source, "patterns": patterns}

    def run(self, **flags):
        summary = run_scan(self.spark, self.config, **flags)
        self.check(summary, flags.get("rebuild"))
        return summary

    def check(self, summary, rebuild=False):
        """A run searches under the horizon that the one before has left, and the first under its own."""
        reached = self.retain and max(edge["day"] for edge in self.history.edges.values()) - self.retain
        horizon = reached if self.horizon is None else min(self.horizon, reached) if rebuild else self.horizon
        self.horizon = self.retain and max(horizon, reached)
        data = self.history.data(horizon)
        assert self.retain or summary["edges_left_out"] == self.history.left_out
        for name in self.names:
            watched, reported = self.watched[name], self._reported.setdefault(name, {})
            held = watched.matches(within(self._before, horizon)) if self._before else {}
            now, announced = watched.matches(data), reported.setdefault("identities", set())
            gained, lost = now.keys() - held.keys(), (announced & held.keys()) - now.keys()
            reported["identities"] = (announced | gained) & now.keys()
            rows, withdrawn = (
                rows_of_run(self.folder / output, summary["run_id"]) for output in (name, f"{name}-withdrawn")
            )
            assert Counter(map(watched.shown, rows)) == Counter(now[identity] for identity in gained), (name, summary)
            assert Counter(map(watched.shown, withdrawn)) == Counter(held[identity] for identity in lost), (
                name,
                summary,
            )
            assert (summary["matches"][name], summary["withdrawn"][name]) == (len(gained), len(lost))
            assert all(reported[row["match_id"]] == row for row in withdrawn), name
            assert "_stwig" not in str(rows)
            assert len({row["match_id"] for row in rows}) == len(rows)
            assert all(watched.shown(reported.get(row["match_id"], row)) == watched.shown(row) for row in rows)
            reported |= {row["match_id"]: row for row in rows}
            self.totals.update({"reported": len(gained) * bool(self._before), "withdrawn": len(lost)})
        self.totals.update(left_out=summary["edges_left_out"])
        self.totals.update(way.split()[-1] for way in summary["searched"].values())
        self._before = data
