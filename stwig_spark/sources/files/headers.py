"""From a header's words to the columns' names: which hold the ids and the label, and what Neo4j's marks say."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

from stwig_spark.errors import warn

Roles = Mapping[str, str | None]  # the name that the user gave for "id", "src", "dst" and "label", or else that word

_ENDINGS = ("", "id", "node", "nodeid", "vertex", "vertexid")
ALIASES = {
    "src": {stem + ending for stem in ("src", "source", "from", "start") for ending in _ENDINGS} | {"node1"},
    "dst": {stem + ending for stem in ("dst", "target", "to", "end", "dest", "destination") for ending in _ENDINGS}
    | {"node2"},
    "id": set(_ENDINGS[1:]),
    "label": {"label"},
}
_PAIRS = (  # the words for where an edge starts, and for where it ends
    ({"from"}, {"to"}),
    ({"src", "source", "origin", "orig"}, {"dst", "target", "dest", "destination"}),
    ({"payer", "payor"}, {"payee"}),
    ({"sender", "remitter", "originator", "payer"}, {"receiver", "recipient", "beneficiary"}),
    ({"debtor"}, {"creditor"}),
    ({"caller"}, {"callee", "called", "receiver"}),
    ({"follower"}, {"followee", "followed", "following"}),
    ({"citing"}, {"cited"}),
    ({"parent"}, {"child"}),
    ({"subject"}, {"object"}),
)
_OF_AN_ID = re.compile(  # what may stand beside such a word, unlike "date" or "bank"
    "(?:id|node|vertex|account|acct|address|addr|name|user|ip|key|no|num|number|wallet|customer|party|iban|email)*"
)
_NEO4J = re.compile(r"(.*):(ID|START_ID|END_ID|LABEL|TYPE|IGNORE)(?:\((.*)\))?(?:\{.*\})?", re.I)
_NEO4J_NAMES = {"id": "id", "start_id": "src", "end_id": "dst", "label": "label", "type": "label"}
_NEO4J_TYPES = {
    **dict.fromkeys(("byte", "short", "int", "long"), "long"),
    **dict.fromkeys(("float", "double"), "double"),
    **dict.fromkeys(("datetime", "localdatetime"), "timestamp"),
    **dict.fromkeys(("char", "string", "point", "time", "localtime", "duration"), "string"),
    "boolean": "boolean",
    "date": "date",
}
_NEO4J_TYPE = re.compile(rf"(.*):({'|'.join(_NEO4J_TYPES)})(\[\])?(?:\{{.*\}})?", re.I)
APOC_NAMES = {"_id": "id", "_labels": "label", "_start": "src", "_end": "dst", "_type": "label"}


@dataclass
class Header:
    names: list[str]
    id_spaces: dict[str, str] = field(default_factory=dict)  # Neo4j's, by column
    declared: dict[str, str] = field(default_factory=dict)  # Neo4j's types, as Spark's
    lists: set[str] = field(default_factory=set)  # the columns whose values are lists, with semicolons between
    has_label_lists: bool = False  # Neo4j's `:LABEL` may hold several
    ignored: set[str] = field(default_factory=set)
    renamed: dict[str, str] = field(default_factory=dict)  # the file's own names of "src", "dst", "id" and "label"
    has_pair: bool = False  # the direction is from a pair of words

    @property
    def notes(self) -> list[str]:
        return [f"{role} from {name!r}" for role, name in self.renamed.items() if name.casefold() != role]

    def rename(self, role: str, at: int) -> None:
        self.renamed[role], self.names[at] = self.names[at], role


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def is_neo4j(cells: Sequence[str]) -> bool:
    return any(_NEO4J.fullmatch(cell) for cell in cells)


def _words(name: str) -> list[str]:
    return [word.casefold() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)]


def _beside(names: Sequence[list[str]], words: set[str]) -> list[tuple[int, str]]:
    """The place of each name that has one of the words, with the rest of that name."""
    having = ((at, name) for at, name in enumerate(names) if not words.isdisjoint(name))
    return [(at, "".join(word for word in header_words if word not in words)) for at, header_words in having]


def pair_of_ends(names: Sequence[str]) -> tuple[int, int] | None:
    """The places of the two columns whose names say where an edge starts and ends, if there are just two.

    >>> pair_of_ends(["Payee", "amount", "Payer"]), pair_of_ends(["to_bank", "to_account", "from_account", "from_bank"])
    ((2, 0), (2, 1))
    """
    found, words = {}, list(map(_words, names))
    for starts, ends in _PAIRS:
        for (source, rest), (target, other) in product(_beside(words, starts), _beside(words, ends)):
            if rest == other and source != target and (len(names) == 2 or _OF_AN_ID.fullmatch(rest)):
                found[source, target] = rest
    best = [pair for pair, rest in found.items() if rest in ("", "id")] or list(found)
    return best[0] if len(best) == 1 else None


def names_keys(cells: Sequence[str], roles: Roles) -> bool:
    """Whether this row names the columns of the ids."""
    keys = [name for role, name in roles.items() if role != "label" and name]
    known = {_folded(name) for name in keys}.union(*(ALIASES.get(role, ()) for role in roles if role != "label"))
    count = sum(_folded(cell) in known or bool(_NEO4J.fullmatch(cell)) for cell in distinct_names(cells))
    return count >= len(keys) or ("src" in roles and pair_of_ends(cells) is not None)


def distinct_names(names: Sequence[str]) -> list[str]:
    """As pandas makes them, but in any letter case, since Spark ignores that.

    >>> distinct_names(["Account", "account", "Account.1"])
    ['Account', 'account.2', 'Account.1']
    """
    given, copies, found = {name.casefold() for name in names}, Counter[str](), []
    for name in names:
        folded = name.casefold()
        while copies[folded] and f"{folded}.{copies[folded]}" in given:
            copies[folded] += 1
        found.append(f"{name}.{copies[folded]}" if copies[folded] else name)
        copies[folded] += 1
    return found


def _without_marks(given: Sequence[str], kept: Collection[str | None]) -> Header:
    cells = [cell.strip() for cell in given]
    marks = [None if cell in kept else _NEO4J.fullmatch(cell) for cell in cells]
    taken = {_NEO4J_NAMES.get(mark[2].lower()) for mark in marks if mark}
    types = [None if cell in kept and ":" in cell else _NEO4J_TYPE.fullmatch(cell) for cell in cells]
    names = []
    for at, (cell, mark, typed) in enumerate(zip(cells, marks, types)):
        name = (typed[1] if typed else cell) or f"_c{at}"
        names.append(
            _NEO4J_NAMES.get(mark[2].lower(), f"_c{at}") if mark else (name + "_" if name.casefold() in taken else name)
        )
    header = Header(distinct_names(names))
    for name, mark, typed in zip(header.names, marks, types):
        if mark:
            header.id_spaces |= {name: mark[3]} if mark[3] else {}
            header.ignored |= {name} if mark[2].lower() == "ignore" else set()
            header.has_label_lists |= mark[2].lower() == "label"
        elif typed:
            header.declared[name] = _NEO4J_TYPES[typed[2].lower()]
            header.lists |= {name} if typed[3] else set()
    return header


def _by_alias(names: Sequence[str], role: str, taken: Collection[str | None]) -> int | None:
    found = [at for at, name in enumerate(names) if name.casefold() == role]
    found = found or [at for at, name in enumerate(names) if _folded(name) in ALIASES[role] and name not in taken]
    return found[0] if len(found) == 1 else None


def _name_ends(header: Header, aliases: Mapping[str, int], held: Collection[str], ends_by_order: bool) -> None:
    """Both have their default names. Beside a payer and a payee, `start` and `end` are times."""
    names = header.names
    is_sure = len(aliases) == 2 and _folded(names[aliases["src"]]) != "start"
    pair = None if is_sure or {"src", "dst"} & {name.casefold() for name in names} else pair_of_ends(names)
    columns = [at for at, name in enumerate(names) if len(names) != 3 or name != "_c0"]  # but for pandas' index
    if pair and ends_by_order and len(names) == 2 and not aliases:
        if pair != (0, 1):
            warn(f"edges go from {names[0]!r} to {names[1]!r}, as the store's did; columns=dst,src turns them round")
    elif pair and names[pair[0]] not in held:
        aliases, header.has_pair = dict(zip(("src", "dst"), pair)), True
    if len(columns) == 2 and not aliases and not {"src", "dst"} & {*names}:
        aliases = dict(zip(("src", "dst"), columns))
    for role, at in aliases.items():
        header.rename(role, at)


def read_header(given: Sequence[str], roles: Roles, held: Collection[str] = (), ends_by_order: bool = False) -> Header:
    """The usual spellings of `src`, `dst`, `id` and `label` are made plain, where the user gave no other name.

    A name that a store has `held` stays as it is. With `ends_by_order`, of just two columns the first is the source.
    """
    header = _without_marks(given, {*roles.values(), *(name for name in held if ":" in name)})
    sought = [role for role, name in roles.items() if name == role and role not in header.names]
    found = {role: at for role in sought if (at := _by_alias(header.names, role, roles.values())) is not None}
    if {"src", "dst"} <= {*sought}:
        _name_ends(header, {role: found.pop(role) for role in ("src", "dst") if role in found}, held, ends_by_order)
    for role, at in found.items():
        header.rename(role, at)
    return header
