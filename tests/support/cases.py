"""Random graphs, patterns and options. One integer gives one case, so a failure is easy to replay."""

import operator
import random
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise, permutations

from stwig_spark.settings import Settings
from stwig_spark.tuning import Tuning
from tests.support.oracle import Arrow, Data, Shape, expected_rows, occurrence, symmetries

ALWAYS_MARKING = {"marked_edges": 0, "marking_gain": 0, "rescan_cost": 0}
OPERATORS = {"<": operator.lt, "<=": operator.le, "=": operator.eq, "<>": operator.ne, ">": operator.gt}
FIGURES = [
    [(0, 1), (1, 2), (2, 0)],
    [(0, 1), (1, 2), (2, 3), (3, 0)],
    [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)],
    [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)],
    [(0, 1), (0, 2), (0, 3), (0, 4)],
    [(0, 1), (1, 2), (2, 3), (3, 4)],
    [(0, 1), (0, 2), (1, 3), (1, 4)],
    [(0, 1), (2, 3)],
]


def random_labels(rng, alphabet, chance):
    return tuple(sorted(set(rng.choices(alphabet, k=rng.choice([1, 1, 2]))))) if rng.random() < chance else None


def random_data(rng):
    pool = rng.choice([range(9), [-(2**63), -7, -1, 0, 5, 2**40, 2**63 - 1], ["", "a", "A", "007", "7", "é", "x" * 20]])
    ids = rng.sample(list(pool), rng.randint(1, 7))
    alphabet = rng.choice([["A"], ["A", "A", "B"], ["A", "B", "C", None]])
    vertices = {id_: {"id": id_, "label": rng.choice(alphabet), "w": rng.choice([None, 0, 1, 2, 3])} for id_ in ids}
    ends = ids + ids[:1] * rng.choice([0, 3])
    edges = []
    for n in range(rng.choice([0, 4, 10, 18, 18, 28])):
        src, dst = rng.sample(ids, 2) if len(ids) > 1 and rng.random() < 0.6 else rng.choices(ends, k=2)
        label, weight = rng.choice(["X", "X", "Y", None]), rng.choice([None, 0, 1, 2, 3, 4])
        edges.append({"src": src, "dst": dst, "label": label, "n": n, "w": weight, "day": int(rng.random() < 0.25)})
    return Data(vertices, edges, rng.random() < 0.6)


def random_shape(rng):
    if rng.random() < 0.4:
        pairs = rng.choice(FIGURES)
        count, directed = 1 + max(map(max, pairs)), [rng.random() < 0.3] * 9
    else:
        count = rng.randint(1, 4)
        pairs = [(rng.randrange(count), rng.randrange(count)) for _ in range(rng.randint(0, 1))]
        pairs += [tuple(rng.sample(range(count), 2)) for _ in range(rng.randint(0, 4) if count > 1 else 0)]
        directed = [rng.random() < 0.5 for _ in range(9)]
    labelled, tagged, named = rng.choice([0, 0, 0.5, 1]), rng.choice([0, 0, 0.3]), rng.choice([0, 0, 0.4, 1])
    arrows = [
        Arrow(
            *pair,
            directed[at],
            random_labels(rng, "XXY", tagged),
            f"e{at}" if at < 3 and rng.random() < named else None,
        )
        for at, pair in enumerate(pairs)
    ]
    ends = [*range(count), *range(count), None]
    negations = [
        Arrow(rng.choice(ends), rng.choice(ends), rng.random() < 0.7, random_labels(rng, "XYY", 0.7))
        for _ in range(rng.choice([0, 0, 0, 1, 2]))
    ]
    return Shape([random_labels(rng, "AAAB", labelled) for _ in range(count)], arrows, negations)


def _is_drawn(arrow, ends, edge, directed):
    ways = [ends] if arrow.directed and directed else [ends, ends[::-1]]
    return (arrow.labels is None or edge["label"] in arrow.labels) and any(
        src in (None, edge["src"]) and dst in (None, edge["dst"]) for src, dst in ways
    )


def planted(rng, data, shape, mode):
    """The data with a match of the shape put in, and that match's elements by name. Its first edge is a new one."""
    vertices = dict(data.vertices)
    spare = ["p", "q", "r", "s", "t"] if isinstance(next(iter(vertices)), str) else [11, 12, 13, 14, 15]
    mapping = rng.sample([*vertices, *spare][: max(len(vertices), len(shape.labels))], len(shape.labels))
    for id_, labels in zip(mapping, shape.labels):
        label = rng.choice(labels) if labels else vertices.get(id_, {"label": None})["label"]
        vertices[id_] = {"id": id_, "label": label, "w": rng.randint(1, 3)}

    def drawn(arrow, edge):
        ends = [None if end is None else mapping[end] for end in (arrow.source, arrow.target)]
        return _is_drawn(arrow, ends, edge, data.directed)

    def is_in_the_way(edge):
        inside = edge["src"] in mapping and edge["dst"] in mapping
        return (mode == "induced" and inside) or any(drawn(no, edge) for no in shape.negations)

    edges = [edge for edge in data.edges if not is_in_the_way(edge)]
    edges = [{**edge, "day": 1} if shape.arrows and drawn(shape.arrows[0], edge) else edge for edge in edges]
    match = {f"v{at}": vertices[id_] for at, id_ in enumerate(mapping)}
    for at, arrow in enumerate(shape.arrows):
        src, dst = mapping[arrow.source], mapping[arrow.target]
        label, day = rng.choice(arrow.labels or ["X", "Y", None]), int(not at or rng.random() < 0.25)
        edges.append({"src": src, "dst": dst, "label": label, "w": rng.randint(1, 4), "day": day})
        match[arrow.name] = edges[-1]
    return Data(vertices, [{**edge, "n": n} for n, edge in enumerate(edges)], data.directed), match


def _thinned(edges, most_parallel):
    """The oracle tries every product of parallel edges, and a few cases would take most of the time."""
    seen = Counter()
    for edge in edges:
        pair = frozenset((edge["src"], edge["dst"]))
        seen[pair] += 1
        if seen[pair] <= most_parallel:
            yield edge


def random_settings(rng):
    eager = rng.random() < 0.5
    tuning = Tuning(
        fuse_bytes=0 if eager else 1 << 20,
        refine_bytes=0 if eager else 1 << 20,
        small_bytes=0 if eager else 1 << 20,
        binding_keys=rng.choice([3, 1000, 1000]),
        driver_seconds=rng.choice([-1, 5]),
        batch_rows=rng.choice([1, 3, 1000]),
        marked_edges=rng.choice([0, 1000]),
        marking_gain=0,
        rescan_cost=0,
        rare_share=rng.choice([1 / 4, 1]),
        edges_per_bound_key=1 if eager else 256,
        shared_vertex_edges=0 if eager else 1000,
        bloom_bits_per_edge=rng.choice([0.01, 16]),
    )
    return Settings(
        partitions=rng.randint(1, 7),
        task_memory=rng.choice([8 << 10, 8 << 10, 64 << 20]),
        psgl_distribution=rng.choice(["workload", "random", "roulette"]),
        tuning=tuning,
        host_memory=1 << 26 if eager else None,
    )


@dataclass
class Case:
    data: Data
    shape: Shape
    mode: str
    unique: bool
    comparisons: list  # (name, operator, name, offset): left.w against right.w + offset
    at_least: dict  # name -> least w
    seeds: dict
    new_only: bool

    @staticmethod
    def random(rng: random.Random):
        data, shape = random_data(rng), random_shape(rng)
        mode, names = rng.choice(["injective", "injective", "induced", "homomorphic"]), shape.names
        comparisons = [
            (left, rng.choice(list(OPERATORS)), right, rng.choice([0, 0, 1]))
            for left, right in (rng.sample(names, 2) for _ in range(rng.choice([0, 0, 1, 2]) if len(names) > 1 else 0))
        ]
        at_least = {name: 1 for name in names if rng.random() < 0.4} if rng.random() < 0.3 else {}
        chosen = rng.sample(list(data.vertices), min(len(data.vertices), 3))
        seeds = {name: chosen for name in names if name[0] == "v" and rng.random() < 0.4} if rng.random() < 0.25 else {}
        if rng.random() < 0.85:
            data, match = planted(rng, data, shape, mode)
            comparisons = [
                (left, next(op for op in rng.sample(list(OPERATORS), 5) if OPERATORS[op](*values)), right, offset)
                for left, _, right, offset in comparisons
                for values in [(match[left]["w"], match[right]["w"] + offset)]
            ]
            chosen = list(dict.fromkeys([chosen[0], *(match[name]["id"] for name in seeds)]))
            seeds = dict.fromkeys(seeds, chosen)
        unique = mode != "homomorphic" and rng.random() < 0.4
        return Case(data, shape, mode, unique, comparisons, at_least, seeds, rng.random() < 0.25)

    @staticmethod
    def windowed(rng):
        """All its edges are named and lie within a window of `w`, which has ties and nulls."""
        shape = random_shape(rng)
        while not 1 < len(shape.arrows) < 6:
            shape = random_shape(rng)
        arrows = [replace(arrow, name=f"e{at}") for at, arrow in enumerate(shape.arrows)]
        shape = Shape(shape.labels, arrows, shape.negations if rng.random() < 0.1 else [])
        mode, data = rng.choice(["injective"] * 5 + ["homomorphic"] * 2 + ["induced"]), random_data(rng)
        edges = [{**edge, "w": edge["w"] and rng.randrange(10)} for edge in data.edges[:18]]
        data = replace(data, edges=list(_thinned(edges, most_parallel=8 - len(arrows))))
        data, match = planted(rng, data, shape, mode)
        names = sorted((arrow.name for arrow in arrows), key=lambda name: match[name]["w"])
        width = match[names[-1]]["w"] - match[names[0]]["w"] + rng.choice([0, 1])
        if rng.random() < 0.6:
            comparisons = [(a, "<" if match[a]["w"] < match[b]["w"] else "<=", b, 0) for a, b in pairwise(names)]
            comparisons.append((names[-1], "<=", names[0], width))
        else:
            comparisons = [(a, "<=", b, width) for a, b in permutations(names, 2)]
        for left, right in [rng.sample(shape.names, 2)] * (rng.random() < 0.3):
            comparisons.append((left, "<>" if match[left]["w"] != match[right]["w"] else "=", right, 0))
        at_least = {name: 1 for name in shape.names if rng.random() < 0.15}
        seeds = {"v1": [match["v1"]["id"], match["v0"]["id"]]} if "v1" in match and rng.random() < 0.15 else {}
        unique = mode != "homomorphic" and rng.random() < 0.4
        return Case(data, shape, mode, unique, comparisons, at_least, seeds, rng.random() < 0.05)

    def where(self):
        parts = [
            f"{left}.w {op} {right}.w" + f" + {offset}" * bool(offset) for left, op, right, offset in self.comparisons
        ]
        return " AND ".join(parts + [f"{name}.w >= {least}" for name, least in self.at_least.items()]) or None

    @property
    def can_walk(self):
        """Whether edges alone hold the pattern together, and nothing must see the whole table."""
        joined = {0}
        for arrow in self.shape.arrows * len(self.shape.arrows):
            joined |= {arrow.source, arrow.target} if joined & {arrow.source, arrow.target} else set()
        return len(joined) == len(self.shape.labels) and not (
            self.shape.negations or self.new_only or self.mode == "induced"
        )

    def options(self):
        return {
            "mode": self.mode,
            "unique": self.unique,
            "where": self.where(),
            "seeds": self.seeds,
            "new_edges": "day = 1" if self.new_only else None,
        }

    def _keep(self, row):
        def holds(left, op, right):
            return left is not None and right is not None and OPERATORS[op](left, right)

        return (
            all(
                holds(row[a]["w"], op, None if row[b]["w"] is None else row[b]["w"] + offset)
                for a, op, b, offset in self.comparisons
            )
            and all(holds(least, "<=", row[name]["w"]) for name, least in self.at_least.items())
            and all(row[name]["id"] in ids for name, ids in self.seeds.items())
        )

    def __post_init__(self):
        is_new = (lambda edge: edge["day"] == 1) if self.new_only else None
        self.rows = expected_rows(self.data, self.shape, self.mode, self._keep, is_new)
        self.moves = symmetries(self.shape) if self.unique else [range(len(self.shape.names))]
        self.occurrences = sorted({occurrence(row, self.moves) for row in self.rows})

    def check_rows(self, found):
        assert set(found) <= set(self.rows)
        assert sorted(occurrence(row, self.moves) for row in found) == self.occurrences

    def counts_by(self, place):
        counts = {}
        for id_, _ in {(row[place], occurrence(row, self.moves)) for row in self.rows}:
            counts[id_] = counts.get(id_, 0) + 1
        return counts
