"""Random warehouses with their definitions, and the graph that each stands for, worked out from the rows alone."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import count, pairwise

import pyarrow as pa
import pyarrow.parquet as pq

from tests.support.cases import OPERATORS, Case
from tests.support.oracle import Arrow, Data, Shape

# Tables share values, and some parts would be alike once joined by commas.
KEYS = [
    ([pa.int64()], [(1,), (2,), (-(2**63),)]),
    ([pa.int32()], [(1,), (2,), (3,)]),
    ([pa.string()], [("1",), ("",), ("é,%",)]),
    ([pa.int64(), pa.string()], [(1, "2"), (2, "1"), (1, "")]),
    ([pa.string(), pa.string()], [("a,b", "c"), ("a", "b,c"), ("a%2Cb", "c")]),
]
_WEIGHTS = [None, *range(8)]
NULL = "(null)"


def key_text(key):
    if None in key:
        return NULL
    return ",".join(str(part).replace("%", "%25").replace(",", "%2C") if key[1:] else str(part) for part in key)


def _columns(prefix, table):
    return [f"{prefix}{at}" for at in range(len(table.types))]


@dataclass(eq=False)
class VertexTable:
    name: str
    label: str
    types: list
    pool: list
    rows: dict | None  # by key, its `w`; None for WITHOUT TABLE


@dataclass(eq=False)
class EdgeTable:
    name: str
    label: str
    ends: tuple
    is_foreign_key: bool = False  # of its source's table
    has_key: bool = True
    rows: list = field(default_factory=list)  # `src` and `dst` are keys, of which any part may be null


class Warehouse:
    def __init__(self, rng, missing_ends=None, edges=7):
        self.rng, self._serial, self.day = rng, count(), 1
        self.missing_ends = missing_ends or rng.choice(["keep", "keep", "drop"])
        self._null_share = rng.choice([0, 0.1, 0.2])
        self.vertices = [self._vertex_table(at, label) for at, label in enumerate("AB" + rng.choice(["", "A", "B"]))]
        first = self.vertices[0]
        self.edges = [EdgeTable("x", "X", (first, first))]
        for at, other in enumerate(self.vertices[1:]):
            self.edges.append(EdgeTable(f"y{at}", "Y", (other, first)[:: rng.choice([1, -1])]))
        self.edges.append(EdgeTable("z", rng.choice("XY"), tuple(rng.choices(self.vertices, k=2))))
        self.edges[1].is_foreign_key = self.edges[1].ends[0].rows is not None and rng.random() < 0.6
        for table in self.edges:
            table.has_key = table.is_foreign_key or rng.random() < 0.7
            sources = list(table.ends[0].rows) if table.is_foreign_key else [None] * rng.randint(edges // 2, edges)
            table.rows = [self._edge(table, source) for source in sources]

    def _vertex_table(self, at, label):
        rng, (types, pool) = self.rng, self.rng.choice(KEYS)
        rows = {key: rng.choice(_WEIGHTS) for key in pool if rng.random() < 0.8}
        return VertexTable(f"v{at}", label, types, pool, None if at and not types[1:] and rng.random() < 0.3 else rows)

    def _end(self, table):
        key = list(self.rng.choice(table.pool))
        if self.rng.random() < self._null_share:
            key[self.rng.randrange(len(key))] = None
        return tuple(key)

    def _edge(self, table, source=None):
        ends = {"src": source or self._end(table.ends[0]), "dst": self._end(table.ends[1])}
        day = self.day if self.rng.random() < 0.4 else 0
        return ends | {"n": next(self._serial), "w": self.rng.choice(_WEIGHTS), "day": day}

    def advance(self):
        """Inserts, updates and deletes, in several tables at once."""
        rng, self.day = self.rng, self.day + 1
        for table in (table for table in self.vertices if table.rows is not None and rng.random() < 0.7):
            key = rng.choice(table.pool)
            if table.rows.pop(key, "absent") == "absent" or rng.random() < 0.6:
                table.rows[key] = rng.choice(_WEIGHTS)
        for table in self.edges:
            if table.is_foreign_key:
                known = {row["src"]: row for row in table.rows}
                table.rows = [known.get(key) or self._edge(table, key) for key in table.ends[0].rows]
            if table.rows and rng.random() < 0.7:
                at, name = rng.randrange(len(table.rows)), rng.choice(["w", "dst"])
                # Without a key, a row that has changed is another row.
                changed = {key: value for key, value in self._edge(table).items() if key in (name, "n")}
                table.rows[at] |= changed | ({"n": table.rows[at]["n"]} if table.has_key else {})
            if not table.is_foreign_key and rng.random() < 0.8:
                table.rows = [*(row for row in table.rows if rng.random() < 0.85), self._edge(table), self._edge(table)]

    def tag(self, table):
        return table.label if [one.label for one in self.vertices].count(table.label) == 1 else table.name

    @property
    def definition(self):
        def of_vertices(table):
            key = "WITHOUT TABLE" if table.rows is None else f"KEY ({', '.join(_columns('k', table))})"
            name = table.name if table.rows is None else f"'{table.name}'"
            return f"{name} {key} LABEL {table.label}" + ("" if table.rows is None else " PROPERTIES (w)")

        def of_edges(table):
            (source, target), is_foreign = table.ends, table.is_foreign_key
            name = f"'{source.name}' AS {table.name}" if is_foreign else f"'{table.name}'"
            return (
                f"{name} {'KEY (n)' if table.has_key else ''} "
                f"SOURCE KEY ({', '.join(_columns('k' if is_foreign else 's', source))}) REFERENCES {source.name} "
                f"DESTINATION KEY ({', '.join(_columns('d', target))}) REFERENCES {target.name} "
                f"LABEL {table.label} PROPERTIES (n, weight AS w, day)"
            )

        vertices, edges = ",\n".join(map(of_vertices, self.vertices)), ",\n".join(map(of_edges, self.edges))
        return f"CREATE PROPERTY GRAPH g VERTEX TABLES (\n{vertices}\n) EDGE TABLES (\n{edges}\n)"

    def tables(self):
        def keys(prefix, table, values):
            kinds = enumerate(zip(_columns(prefix, table), table.types))
            return {name: pa.array([key[at] for key in values], kind) for at, (name, kind) in kinds}

        found = {
            table.name: keys("k", table, table.rows) | {"w": pa.array(table.rows.values(), pa.int64())}
            for table in self.vertices
            if table.rows is not None
        }
        for table in self.edges:
            values = {name: [row[name] for row in table.rows] for name in ("src", "dst", "n", "w", "day")}
            columns = {
                "weight" if name == "w" else name: pa.array(values[name], pa.int64()) for name in list(values)[2:]
            }
            columns |= keys("d", table.ends[1], values["dst"])
            if table.is_foreign_key:
                found[table.ends[0].name] |= columns
            else:
                found[table.name] = keys("s", table.ends[0], values["src"]) | columns
        return {name: pa.table(columns) for name, columns in found.items()}

    def write(self, folder):
        """Only the files that have changed. Gives the path of the definition."""
        for name, table in self.tables().items():
            (path := folder / name / "rows.parquet").parent.mkdir(parents=True, exist_ok=True)
            if not path.exists() or pq.read_table(path) != table:
                pq.write_table(table, path, row_group_size=3)
        (folder / "graph.sql").write_text(self.definition)
        return folder / "graph.sql"

    def source(self, folder):
        return {"graph": folder / "graph.sql"}

    @property
    def left_out(self):
        rows = (row for table in self.edges for row in table.rows)
        return sum(None not in row["src"] or None not in row["dst"] for row in rows) - len(self.data().edges)

    def data(self, horizon=None):
        """An id is a table's tag and a key as text. That of a null end goes on, to tell it from the others."""
        vertices, edges = {}, []

        def vertex(table, key, *more):
            id_ = (self.tag(table), key_text(key), *(more if None in key else ()))
            return {"id": id_, "label": table.label, "w": (table.rows or {}).get(key)}

        for table in self.vertices:
            vertices |= {(row := vertex(table, key))["id"]: row for key in table.rows or ()}
        for table, edge in ((of, row) for of in self.edges for row in of.rows):
            ends = list(zip(table.ends, (edge["src"], edge["dst"])))
            are_there = [None not in key and (of.rows is None or key in of.rows) for of, key in ends]
            if any(None not in key for _, key in ends) and (self.missing_ends == "keep" or all(are_there)):
                source, target = (vertex(*end, edge["n"]) for end in ends)
                vertices |= {source["id"]: source, target["id"]: target}
                edges.append(edge | {"src": source["id"], "dst": target["id"], "label": table.label})
        return Data(vertices, edges)


def _walked(rng, data, arrows):
    """The vertices and the edges of a connected part."""
    edges = [rng.choice(data.edges)]
    while len(edges) < arrows:
        met = {edge[end] for edge in edges for end in ("src", "dst")}
        near = [edge for edge in data.edges if edge not in edges and met & {edge["src"], edge["dst"]}]
        if not (near := [edge for edge in near if len(met | {edge["src"], edge["dst"]}) < 5]):
            break
        edges.append(rng.choice(near))
    return list(dict.fromkeys(edge[end] for edge in edges for end in ("src", "dst"))), edges


def case_of(rng, data, windowed=False, plain=False):
    """It is drawn from a part of the graph. In a window lie the edges labelled X, and the others have no time."""
    ids, edges = _walked(rng, data, rng.randint(2, 4) if windowed else rng.randint(1, 3))
    named, is_free = rng.choice([0, 0.5, 1]), not (windowed or plain)
    arrows = [
        Arrow(
            ids.index(edge["src"]),
            ids.index(edge["dst"]),
            rng.random() < 0.8,
            (edge["label"],) if windowed or rng.random() < 0.6 else None,
            f"e{at}" if (windowed and edge["label"] == "X") or rng.random() < named else None,
        )
        for at, edge in enumerate(edges)
    ]
    ids += [rng.choice(list(data.vertices))] if is_free and len(ids) < 3 and rng.random() < 0.2 else []
    ends = [*range(len(ids)), None]
    negations = [Arrow(*rng.sample(ends, 2), labels=(rng.choice("XY"),))] if is_free and rng.random() < 0.3 else []
    shape = Shape([(data.vertices[id_]["label"],) if rng.random() < 0.4 else None for id_ in ids], arrows, negations)
    bound = {f"v{at}": data.vertices[id_] for at, id_ in enumerate(ids)} | {a.name: e for a, e in zip(arrows, edges)}
    weights = {name: bound[name]["w"] for name in shape.names if bound[name]["w"] is not None}
    comparisons = []
    if windowed:
        timed = sorted((a.name for a in arrows if a.labels == ("X",)), key=lambda name: weights.get(name, 0))
        comparisons = [(one, "<=", other, 0) for one, other in pairwise(timed)]
        comparisons += [(timed[-1], "<=", timed[0], rng.randint(2, 4))] if timed[1:] else []
    if len(weights) > 1 and rng.random() < 0.3:
        one, other = rng.sample(sorted(weights), 2)
        comparisons.append(
            (one, rng.choice([op for op in OPERATORS if OPERATORS[op](weights[one], weights[other])]), other, 0)
        )
    at_least = {name: min(weight, 3) for name, weight in weights.items() if rng.random() < 0.25}
    seeded = [name for name in shape.names if name[0] == "v" and bound[name]["id"][1] != NULL]
    seeds = {name: [bound[name]["id"]] for name in seeded if rng.random() < 0.1}
    mode = rng.choice(["injective", "injective", "homomorphic", *(["induced"] if is_free else [])])
    unique = mode != "homomorphic" and rng.random() < 0.3
    return Case(data, shape, mode, unique, comparisons, at_least, seeds, is_free and rng.random() < 0.15)


def drawn(rng, fits=lambda case: True, **kind):
    """A warehouse, and a case that has rows in it."""
    while True:
        data = (warehouse := Warehouse(rng)).data()
        if data.edges and (case := case_of(rng, data, **kind)).rows and fits(case):
            return warehouse, case


def options_of(warehouse, case, tables_of):
    """`tables_of` gives the number of tables that a vertex can be in, on which the form of its seeds depends."""

    def seed(name, tag, text):
        (table,) = (table for table in warehouse.vertices if warehouse.tag(table) == tag)
        (key,) = (key for key in table.pool if key_text(key) == text)
        return (tag, text) if tables_of(name) > 1 else key if key[1:] else key[0]

    return case.options() | {"seeds": {name: [seed(name, *id_) for id_ in ids] for name, ids in case.seeds.items()}}


def check_rows(case, rows):
    """A vertex is given as its key's text, or as its tag and that. Nothing tells the null ends apart."""
    has_tags = [isinstance(value, tuple) for value in rows[0]] if rows else []

    def shown(row):
        return tuple(
            value if isinstance(value, int) else value[:2] if has_tag else value[1]
            for value, has_tag in zip(row, has_tags)
        )

    assert len(rows) == len(case.occurrences)
    assert not Counter(rows) - Counter(map(shown, case.rows))
