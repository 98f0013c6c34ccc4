"""Random Cypher queries. Each part is made together with its meaning in plain Python, which is the oracle."""

import operator
from collections import Counter
from dataclasses import dataclass, field
from itertools import combinations, count
from typing import NamedTuple

from tests.support.cases import FIGURES, OPERATORS, random_data
from tests.support.oracle import Data

_MOST_ROWS = 3000


class Part(NamedTuple):
    text: str
    meaning: object  # of a row, for an expression; of all the rows, for a clause


class Hop(NamedTuple):
    near: str
    name: str
    far: str
    directed: bool
    label: str | None
    lengths: range | None = None


class TooManyRows(Exception):
    pass


def _strictly(function, *parts):
    def meaning(row):
        values = [part.meaning(row) for part in parts]
        return None if None in values else function(*values)

    return meaning


def _property(name, column):
    return Part(f"{name}.{column}", lambda row: row[name] and row[name][column])


def _identity(value):
    return (value.get("id"), value.get("n")) if isinstance(value, dict) else value


def _average(values):
    return sum(values) / len(values) if values else None


AGGREGATES = {"count": len, "sum": sum, "avg": _average}
AGGREGATES |= {"min": lambda values: min(values, default=None), "max": lambda values: max(values, default=None)}


def _steps(data, at, hop):
    for edge in (edge for edge in data.edges if hop.label in (None, edge["label"])):
        ways = {(edge["src"], edge["dst"])} | (
            set() if hop.directed and data.directed else {(edge["dst"], edge["src"])}
        )
        yield from ((edge, far) for near, far in ways if near == at)


def _trails(data, at, hop, used):
    """Each as its edges and its end."""
    lengths, trails = hop.lengths or range(1, 2), [([], at)]
    for length in range(lengths[-1] + 1):
        yield from trails if length in lengths else ()
        trails = [
            ([*edges, edge], far)
            for edges, end in trails * (length < lengths[-1])
            for edge, far in _steps(data, end, hop)
            if not any(edge is taken for taken in (*used, *edges))
        ]


def matches(data, hops, labels, row, used=()):
    if not hops:
        if all(row[name] and row[name]["label"] == label for name, label in labels.items()):
            yield row
        return
    hop = hops[0]
    for near in [row[hop.near]] if hop.near in row else data.vertices.values():
        for edges, end in _trails(data, near["id"], hop, used) if near else ():
            bound = row | {hop.near: near}
            if bound.get(hop.far, data.vertices[end]) is data.vertices[end]:
                bound |= {hop.far: data.vertices[end], hop.name: edges if hop.lengths else edges[0]}
                yield from matches(data, hops[1:], labels, bound, (*used, *edges))


@dataclass
class Generator:
    """With `plain`, for an engine whose edges may repeat, the text says that they differ, and has no long paths."""

    rng: object
    data: Data
    plain: bool = False
    scope: dict = field(default_factory=dict)  # "vertex", "edge", "path" or "number"
    names: object = field(default_factory=count)

    def of_kind(self, *kinds):
        return [name for name, kind in self.scope.items() if kind in kinds]

    def number(self):
        name = self.rng.choice(list(self.scope))
        if self.scope[name] == "path":
            return Part(f"size({name})", lambda row: None if row[name] is None else len(row[name]))
        found = Part(name, lambda row: row[name]) if self.scope[name] == "number" else _property(name, "w")
        if self.rng.random() < 0.85:
            return found
        sign, function = self.rng.choice([("+", operator.add), ("*", operator.mul), ("/", lambda a, b: int(a / b))])
        return Part(f"({found.text} {sign} 2)", _strictly(function, found, Part("2", lambda _: 2)))

    def condition(self, depth=0):
        rng, vertices, choice = self.rng, self.of_kind("vertex"), self.rng.random()
        if choice < 0.15 and len(vertices) > 1:
            one, other = (_property(name, "id") for name in rng.sample(vertices, 2))
            whole = f"{one.text} <> {other.text}"
            return Part(whole if self.plain else whole.replace(".id", ""), _strictly(operator.ne, one, other))
        if choice < 0.25 and vertices:
            ids, id_ = (
                rng.sample(list(self.data.vertices), min(3, len(self.data.vertices))),
                _property(rng.choice(vertices), "id"),
            )
            return Part(f"{id_.text} IN {ids}", _strictly(ids.__contains__, id_))
        if choice < 0.45 and vertices and depth < 2:
            return self.subquery(depth)
        if choice < 0.5 and depth < 2:
            one, other = self.condition(depth + 1), self.condition(depth + 1)
            return Part(f"({one.text} OR {other.text})", lambda row: one.meaning(row) or other.meaning(row))
        sign, left, limit = rng.choice(list(OPERATORS)), self.number(), rng.randint(0, 3)
        right = self.number() if rng.random() < 0.5 else Part(str(limit), lambda _: limit)
        return Part(f"{left.text} {sign} {right.text}", _strictly(OPERATORS[sign], left, right))

    def subquery(self, depth):
        outer, choice = dict(self.scope), self.rng.random()
        inner = self.match(False, small=True, depth=depth + 1)
        self.scope = outer
        if choice < 0.3:
            return Part(f"COUNT {{ {inner.text} }} > 1", lambda row: len(inner.meaning([row])) > 1)
        wanted = choice < 0.6
        return Part(
            f"{'NOT ' * (not wanted)}EXISTS {{ {inner.text} }}", lambda row: bool(inner.meaning([row])) == wanted
        )

    def pattern(self, small):
        rng, known = self.rng, self.of_kind("vertex")
        figures = [[(0, 1)]] * 3 + [[(0, 1), (1, 2)], [(1, 0), (2, 0)], [(0, 1), (1, 0)], [(0, 0)]]
        pairs = rng.choice(figures if small else figures + FIGURES)
        names = [f"v{next(self.names)}" for _ in range(1 + max(map(max, pairs)))]
        for name in rng.sample(known, min(len(known), rng.choice([1, 1, 1, 2, 0]))):
            names[rng.randrange(len(names))] = name
        hops = []
        for near, far in pairs:
            is_long = not self.plain and len(pairs) < 3 and rng.random() < 0.15
            lengths = rng.choice([range(1, 3), range(2), range(2, 4)]) if is_long else None
            label = rng.choice([None, None, "X", "Y"])
            hops.append(Hop(names[near], f"e{next(self.names)}", names[far], rng.random() < 0.6, label, lengths))
        return hops, {name: "A" for name in names if rng.random() < 0.15}

    def match(self, optional, small=False, depth=0):
        (hops, labels), data = self.pattern(small), self.data
        fresh = {name: "vertex" for hop in hops for name in (hop.near, hop.far) if name not in self.scope}
        fresh |= {hop.name: "path" if hop.lengths else "edge" for hop in hops}
        earlier = self.of_kind("edge")
        self.scope = self.scope | fresh
        tests = [self.condition(depth) for _ in range(self.rng.choice([0, 0, 1, 1, 2]))]
        tests += self.window(earlier, [hop.name for hop in hops]) if not any(hop.lengths for hop in hops) else []
        texts = [test.text for test in tests]

        def written(hop):
            length = f"*{hop.lengths[0]}..{hop.lengths[-1]}" if hop.lengths else ""
            near, far = (name + ":A" * (name in labels and not self.plain) for name in (hop.near, hop.far))
            label = f":{hop.label}" if hop.label and not self.plain else ""
            return f"({near})-[{hop.name}{label}{length}]-{'>' * hop.directed}({far})"

        if self.plain:
            texts += [f"{one.name}.n <> {other.name}.n" for one, other in combinations(hops, 2)]
            texts += [
                f"{name}.kind = '{label}'"
                for name, label in (*labels.items(), *((hop.name, hop.label) for hop in hops))
                if label
            ]

        def meaning(rows):
            found = []
            for row in rows:
                passing = [
                    each for each in matches(data, hops, labels, row) if all(test.meaning(each) for test in tests)
                ]
                found += passing or [row | dict.fromkeys(fresh)] * optional
                if len(found) > _MOST_ROWS:
                    raise TooManyRows
            return found

        where = " WHERE " + " AND ".join(texts) if texts else ""
        return Part(f"{'OPTIONAL ' * optional}MATCH {', '.join(map(written, hops))}{where}", meaning)

    def window(self, earlier, edges):
        """Sometimes, conditions that put all the edges soon after the first, or after one of an earlier clause."""
        is_across = bool(earlier) and not self.plain and self.rng.random() < 0.4
        edges = [self.rng.choice(earlier), *edges] if is_across else edges
        first, *others = (_property(name, "w") for name in edges)
        return [
            Part(
                f"{first.text} <= {other.text} AND {other.text} <= {first.text} + 2",
                _strictly(lambda a, b: a <= b <= a + 2, first, other),
            )
            for other in (others if is_across or self.rng.random() < 0.2 else ())
        ]

    def aggregate(self):
        rng, elements = self.rng, self.of_kind("vertex", "edge")
        if rng.random() < 0.25:
            return Part("count(*)", len)
        is_whole = elements and rng.random() < 0.4
        name, whole = "count" if is_whole else rng.choice(list(AGGREGATES)), is_whole and rng.choice(elements)
        argument = Part(whole, lambda row: _identity(row[whole])) if is_whole else self.number()
        distinct = rng.random() < (0.7 if is_whole else 0.15)

        def meaning(rows):
            values = [value for value in map(argument.meaning, rows) if value is not None]
            return AGGREGATES[name](set(values) if distinct else values)

        return Part(f"{name}({'DISTINCT ' * distinct}{argument.text})", meaning)

    def projection(self, word):
        """`RETURN` gives plain values, and `WITH` also whole vertices and edges."""
        rng, keys, scope, choice = self.rng, {}, {}, self.rng.random()
        for name in rng.sample(list(self.scope), min(len(self.scope), rng.choice([0, 1, 1, 2, 3]) + (choice > 0.7))):
            kind = self.scope[name]
            if kind != "path" and word == "WITH" and rng.random() < 0.8:
                keys[name], scope[name] = Part(name, operator.itemgetter(name)), kind
            elif word == "RETURN" and kind in ("vertex", "edge") and rng.random() < 0.7:
                keys[f"k{next(self.names)}"] = _property(name, "id" if kind == "vertex" else "n")
            else:
                keys[f"k{next(self.names)}"] = self.number()
        totals = {f"t{next(self.names)}": self.aggregate() for _ in range(rng.randint(1, 3) * (choice <= 0.7))}
        totals = {name: total for name, total in totals.items() if word == "RETURN" or not total.text.startswith("avg")}
        totals = totals if totals or keys else {"rows": Part("count(*)", len)}
        distinct, self.scope = not totals and choice < 0.9, dict.fromkeys(keys | totals, "number") | scope
        least = rng.randint(1, 3)
        tested = rng.choice([None, *totals]) if word == "WITH" else None

        def meaning(rows):
            groups = {(): []} if totals and not keys else {}
            for number, row in enumerate(rows):
                key = tuple(_identity(key.meaning(row)) for key in keys.values()) if totals or distinct else number
                groups.setdefault(key, []).append(row)
            found = [
                {name: key.meaning(group[0]) for name, key in keys.items()}
                | {name: total.meaning(group) for name, total in totals.items()}
                for group in groups.values()
            ]
            return [row for row in found if not tested or (row[tested] or 0) >= least]

        items = ", ".join(
            name if part.text == name else f"{part.text} AS {name}" for name, part in (keys | totals).items()
        )
        return Part(f"{word} {'DISTINCT ' * distinct}{items}" + f" WHERE {tested} >= {least}" * bool(tested), meaning)

    def clauses(self, most):
        found = [self.match(optional=False)]
        for _ in range(self.rng.randint(0, most)):
            choice = self.rng.random()
            found.append(self.projection("WITH") if choice < 0.4 else self.match(choice < 0.7, small=True))
        return [*found, self.projection("RETURN")]


class QueryCase(NamedTuple):
    data: Data
    text: str
    rows: Counter


def counted(rows):
    return Counter(tuple(round(value, 9) if isinstance(value, float) else value for value in row) for row in rows)


def query_data(rng):
    """Every third has no loops and no parallel edges, of which the planner makes use."""
    while len((data := random_data(rng)).edges) < 10 or len(data.vertices) < 3:
        pass
    by_ends = {frozenset((edge["src"], edge["dst"])): edge for edge in data.edges if edge["src"] != edge["dst"]}
    return Data(data.vertices, list(by_ends.values()), data.directed) if rng.random() < 1 / 3 else data


def query_case(rng, data, most_clauses=3, plain=False):
    """One that has matches up to its last clause."""
    while True:
        clauses, rows = Generator(rng, data, plain).clauses(most_clauses), [{}]
        try:
            for clause in clauses:
                before, rows = rows, clause.meaning(rows)
        except TooManyRows:
            continue
        if len(before) > 1:
            return QueryCase(data, "\n".join(clause.text for clause in clauses), counted(row.values() for row in rows))
