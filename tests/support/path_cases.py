"""Random patterns with paths, on small graphs with ties and nulls in `w`. One integer gives one case."""

import random
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

from tests.support import path_oracle as oracle
from tests.support.cases import random_data, random_labels
from tests.support.path_oracle import Condition, Link, PathShape, Step

LONGEST_WALK = 5  # that the oracle tries where nothing else bounds one
SELECTORS = ("ANY", "ANY SHORTEST", "ALL SHORTEST")
_REPEATS = [(1, None), (1, None), (0, None), (2, None), (3, None), (1, 3), (2, 4), (0, 2), (2, 2), (1, 1), (0, 0)]
_CHAINS = [[(0, 1)]] * 6 + [[(0, 0)]] * 5 + [[(0, 1), (1, 2)]] * 2 + [[(0, 1), (1, 0)], [(0, 1), (1, 2), (2, 1)]]
_OTHERS = [[(0, 1), (0, 1)], [(1, 0), (2, 0)], [(0, 1), (2, 3)], [(0, 1), (1, 2), (0, 2)], [(1, 1)]]


def _data(rng):
    data = random_data(rng)
    while len(data.vertices) < 3:
        data = random_data(rng)
    ids = list(data.vertices)[:6]
    ring = rng.sample(ids, rng.randint(3, len(ids)))
    pairs = [*zip(ring, ring[1:] + ring[:1]), *(rng.choices(ids, k=2) for _ in range(rng.randint(0, 6)))]
    pairs += rng.choices(pairs, k=rng.choice([0, 2, 4]))
    edges = []
    for n, (src, dst) in enumerate(pairs):
        w = n + rng.choice([0, 1]) if n < len(ring) else rng.choice([None, *range(7)])
        label, day = rng.choice(["X", "X", "X", "Y", None]), int(rng.random() < 0.25)
        edges.append({"src": src, "dst": dst, "label": label, "n": n, "w": w, "day": day})
    vertices = {id_: {**data.vertices[id_], "w": rng.choice([None, 0, 1, 2, 3, 3, 5])} for id_ in ids}
    return replace(data, vertices=vertices, edges=edges, directed=rng.random() < 0.8)


def _conditions(rng, names, outer):
    edge = next((name for name in names if name[0] == "t"), None)
    found, rising = [], rng.random() < 0.75
    if edge and rng.random() < 0.6:
        found.append(Condition(f"prev({edge})", rng.choice(["<", "<="] if rising else [">", ">="]), edge))
    for step in ("first", "prev"):
        if edge and rng.random() < (0.45 if step == "first" else 0.15):
            width = rng.randint(0, 6)
            found.append(Condition(edge, "<=" if rising else ">=", f"{step}({edge})", width if rising else -width))
    stepped = [*names, *names, *(f"{step}({name})" for step in ("prev", "first") for name in names)]
    if names and rng.random() < 0.3:
        left, right = rng.choice(stepped), rng.choice([*stepped, *outer])
        found += [Condition(left, rng.choice(["<=", "<=", "<>", ">="]), right, rng.choice([0, 1, 2]))] * (left != right)
    if names and rng.random() < 0.25:
        found.append(
            Condition(rng.choice([*names, *([f"first({edge})", f"prev({edge})"] if edge else [])]), ">=", None, 1)
        )
    return tuple(found)


def _link(rng, number, ends, outer, repeats):
    is_group = repeats and rng.random() < 0.35
    steps = tuple(
        Step(rng.choice(">>>><-"), random_labels(rng, "XXXY", 0.12), f"t{number}{at}" if rng.random() < 0.7 else None)
        for at in range(2 if is_group and rng.random() < 0.3 else 1)
    )
    vertices = tuple(
        (f"x{number}{at}" if rng.random() < 0.6 else None, random_labels(rng, "AAAAB", 0.1))
        for at in range((len(steps) + 1) * bool(is_group))
    )
    names = [name for name in (*(step.name for step in steps), *(name for name, _ in vertices)) if name]
    return Link(*ends, steps, repeats, vertices, _conditions(rng, names, outer) if repeats else ())


def _condition_text(condition):
    right = f"{condition.right}.w" + f" + {condition.offset}" * bool(condition.offset)
    return f"{condition.left}.w {condition.operator} {right if condition.right else condition.offset}"


def _tagged(labels):
    return ":" + "|".join(labels) if labels else ""


def _arrow(step, inside=""):
    return f"{'<' * (step.way == '<')}-[{step.name or ''}{_tagged(step.labels)}{inside}]-{'>' * (step.way == '>')}"


def link_text(rng, link):
    where = " WHERE " + " AND ".join(map(_condition_text, link.conditions)) if link.conditions else ""
    if link.repeats is None:
        return _arrow(link.steps[0])
    least, most = link.repeats[0], "" if link.repeats[1] is None else link.repeats[1]
    quantifier = {(0, ""): "*", (1, ""): "+"}.get((least, most), f"{{{least},{most}}}")
    if link.vertices:
        first, *others = (f"({name or ''}{_tagged(labels)})" for name, labels in link.vertices)
        return (
            f" ({first}{''.join(_arrow(step) + other for step, other in zip(link.steps, others))}{where}){quantifier} "
        )
    return rng.choice([_arrow(link.steps[0], where) + quantifier, _arrow(link.steps[0], f"*{least}..{most}{where}")])


@dataclass
class PathCase:
    data: object
    shape: PathShape
    mode: str
    text: str
    unique: bool
    where: tuple
    seeds: dict
    new_only: bool

    @staticmethod
    def random(rng: random.Random, selects=None):
        while True:
            try:
                return PathCase._attempt(rng, rng.random() < 0.4 if selects is None else selects)
            except oracle.TooMany:
                continue

    @staticmethod
    def _attempt(rng, selects):
        data, pairs = _data(rng), rng.choice(_CHAINS if selects else _CHAINS + _OTHERS)
        mode = rng.choice(["injective", "injective", "trail", "homomorphic", *["induced"] * (not selects)])
        outer = [f"v{at}" for at in range(1 + max(map(max, pairs)))]
        links = []
        for number, ends in enumerate(pairs):
            is_plain = rng.random() < (0.5 if len(pairs) > 1 else 0.03)
            choices = [repeat for repeat in _REPEATS if repeat[1] is not None or selects or mode != "homomorphic"]
            plain_names = [link.steps[0].name for link in links if not link.repeats and link.steps[0].name]
            links.append(_link(rng, number, ends, outer + plain_names, None if is_plain else rng.choice(choices)))
        negations = [(rng.randrange(len(outer)), rng.randrange(len(outer)), ("Y",))] * (
            not selects and rng.random() < 0.12
        )
        shape = PathShape([random_labels(rng, "AAAB", 0.15) for _ in outer], links, negations)
        vertices = [f"({name}{_tagged(labels)})" for name, labels in zip(outer, shape.labels)]
        if selects:
            shape = replace(shape, selector=rng.choice(SELECTORS))
            text = f"{shape.selector} {vertices[0]}" + "".join(
                link_text(rng, link) + vertices[link.right] for link in links
            )
        else:
            parts = [*vertices, *(f"(v{link.left}){link_text(rng, link)}(v{link.right})" for link in links)]
            text = ", ".join([*parts, *(f"!(v{source})-[:Y]->(v{target})" for source, target, _ in negations)])
        where = [Condition(rng.choice(outer), ">=", None, 1)] * (rng.random() < 0.15)
        if not selects and len(outer) > 1 and rng.random() < 0.15:
            where.append(Condition("v0", "<=", "v1", 1))
        seedable = [outer[0], outer[links[-1].right]] if selects else outer
        seeds = {name: rng.sample(list(data.vertices), rng.randint(1, 3)) for name in seedable if rng.random() < 0.25}
        unique = mode in ("injective", "induced") and not selects and rng.random() < 0.3
        return PathCase(data, shape, mode, text, unique, tuple(where), seeds, rng.random() < 0.15)

    def __post_init__(self):
        is_endless = self.mode == "homomorphic" and any(
            link.repeats and link.repeats[1] is None for link in self.shape.links
        )
        self.longest = LONGEST_WALK if is_endless else None
        matches = oracle.all_matches(self.data, self.shape, self.mode, self.longest)
        self.chosen = defaultdict(list)  # per pair of ends, the shortest
        if self.shape.selector:
            for match in sorted(matches, key=lambda found: found.length):
                shortest = self.chosen[self._ends(match)]
                shortest += [match] if not shortest or shortest[0].length == match.length else []
            matches = [match for of_pair in self.chosen.values() for match in of_pair]
        self.matches = list(filter(self._passes, matches))
        if self.new_only:
            old = replace(self.shape, negations=[])
            old = set(
                oracle.all_matches(
                    oracle.without_new_edges(self.data), old, self.mode.replace("induced", "injective"), self.longest
                )
            )
            self.matches = [match for match in self.matches if match not in old]

    def _ends(self, match):
        return match.ends[0], match.ends[self.shape.links[-1].right]

    def _passes(self, match):
        rows = oracle.bindings(self.data, self.shape, match)
        is_seeded = all(rows[name]["id"] in ids for name, ids in self.seeds.items())
        return is_seeded and all(oracle.holds(condition, rows) for condition in self.where)

    def options(self):
        return {
            "mode": self.mode,
            "unique": self.unique,
            "where": " AND ".join(map(_condition_text, self.where)) or None,
            "seeds": self.seeds,
            "new_edges": "day = 1" if self.new_only else None,
        }

    @property
    def picks_one(self):
        return self.shape.selector in ("ANY", "ANY SHORTEST")

    def row(self, match, names):
        """A vertex is its id and an edge its `n`; a list of them is a tuple."""
        rows = oracle.bindings(self.data, self.shape, match)

        def shown(row):
            return tuple(map(shown, row)) if isinstance(row, list) else row.get("n", row.get("id"))

        return tuple(shown(rows[name]) for name in names)

    def _classes(self):
        """The matches of which just one is to be given, and whether one must be."""
        classes = defaultdict(list)
        for number, match in enumerate(self.matches):
            pair = self._ends(match)
            classes[pair if self.picks_one else oracle.occurrence(self.shape, match) if self.unique else number].append(
                match
            )
        return [(kind, not self.picks_one or len(kind) == len(self.chosen[key])) for key, kind in classes.items()]

    @property
    def is_decided(self):
        """Whether the oracle knows the number of rows."""
        return self.longest is None and all(is_due for _, is_due in self._classes())

    @property
    def count(self):
        return len(self._classes())

    def counts_by(self, vertex):
        keys = (id_ for members, _ in self._classes() for id_ in {match.ends[vertex] for match in members})
        return dict(Counter(keys))

    def check_rows(self, names, found):
        found = [tuple(tuple(value) if isinstance(value, list) else value for value in row) for row in found]
        if self.longest:
            ends = [names.index(name) for name in ("v0", f"v{self.shape.links[-1].right}")]
            found = [row for row in found if tuple(row[at] for at in ends) in self.chosen]
        left = Counter(found)
        classes = [({self.row(match, names) for match in members}, is_due) for members, is_due in self._classes()]
        assert set(left) <= set().union(*(rows for rows, _ in classes))
        if self.unique:
            # Without its inner vertices, a row may stand for any of several occurrences.
            assert len(found) == len(classes)
            assert all(rows & left.keys() for rows, _ in classes)
            return
        for rows, is_due in classes:
            given = next((row for row in rows if left[row]), None)
            assert given is not None or not is_due, rows
            left[given] -= given is not None
        assert not +left
