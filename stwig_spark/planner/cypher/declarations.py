"""The variables of a `MATCH`: which names it may use, and how its paths fall into pieces that are searched apart."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from stwig_spark.language.tree import HIDDEN, Chain, EdgePattern, GroupPattern, MatchClause, NodePattern, Path, Variable
from stwig_spark.planner.cypher.context import Context
from stwig_spark.planner.cypher.expressions import Scope
from stwig_spark.planner.cypher.types import Type, list_of


def named(clause: MatchClause) -> MatchClause:
    """With a hidden variable for each element that has none, since every one is bound."""
    numbers = count()

    def renamed(part: Any) -> Any:
        if isinstance(part, GroupPattern):
            return replace(part, chain=renamed(part.chain))
        if isinstance(part, Chain):
            return replace(part, nodes=tuple(map(renamed, part.nodes)), links=tuple(map(renamed, part.links)))
        return replace(part, variable=part.variable or Variable(part.span, f"{HIDDEN}{clause.span[0]} {next(numbers)}"))

    return replace(clause, paths=tuple(replace(path, chain=renamed(path.chain)) for path in clause.paths))


def name_of(element: NodePattern) -> str:
    assert element.variable
    return element.variable.name


def elements_of(chain: Chain) -> Iterator[tuple[NodePattern, bool]]:
    """From left to right, each with whether it repeats."""
    yield chain.nodes[0], False
    for link, node in zip(chain.links, chain.nodes[1:]):
        if isinstance(link, GroupPattern):
            yield from ((element, True) for element, _ in elements_of(link.chain))
        else:
            yield link, link.repeats is not None
        yield node, False


def variables_of(paths: Sequence[Path]) -> set[str]:
    elements = {name_of(element) for path in paths for element, _ in elements_of(path.chain)}
    return elements | {path.variable.name for path in paths if path.variable}


def is_fixed(paths: Sequence[Path]) -> bool:
    return not any(path.selector or any(link.repeats for link in path.chain.links) for path in paths)


def check_variables(context: Context, clauses: Sequence[MatchClause], scope: Scope) -> None:
    kinds = {name: value.type for name, value in scope.items()}
    for clause in clauses:
        _declare(context, clause, kinds)


def _declare(context: Context, clause: MatchClause, kinds: dict[str, Type]) -> None:
    of_path: set[str] = set()
    for path in clause.paths:
        for element, repeats in elements_of(path.chain):
            name, is_edge = name_of(element), isinstance(element, EdgePattern)
            kind = list_of(Type("edge" if is_edge else "vertex")) if repeats else Type("edge" if is_edge else "vertex")
            known = kinds.get(name, kind)
            if known.kind != "null" and (known.kind != kind.kind or known.item.kind not in (kind.item.kind, "null")):
                wanted = f"a list of {'edges' if is_edge else 'vertices'}" if repeats else str(kind)
                raise context.fail(element, f"the variable {name!r} is {known}, so it cannot stand for {wanted} here")
            if name in of_path and is_edge:
                raise context.fail(element, f"{name!r} names two edges of one MATCH, which are never the same edge")
            if name in kinds and repeats and not (is_edge and getattr(element, "repeats", None)):
                raise context.fail(element, f"{name!r} repeats in a group, so it can name nothing else")
            kinds[name], of_path = kinds.get(name, kind), of_path | {name}
        if path.variable and path.variable.name in kinds:
            raise context.fail(path, f"the variable {path.variable.name!r} is already bound, so it cannot name a path")
        kinds |= {path.variable.name: Type("path")} if path.variable else {}


def pieces_of(paths: Sequence[Path], scope: Scope) -> list[list[Path]]:
    """Paths that meet at a vertex are one piece, but a path with a selector is alone with mentions of its ends.

    Those that start from a variable in scope come first.
    """
    pieces: list[list[Path]] = []
    for path in sorted(paths, key=lambda path: (not path.chain.links, bool(path.selector))):
        names = variables_of([path])
        meeting = [piece for piece in pieces if names & variables_of(piece) and not path.selector]
        if not path.chain.links:
            meeting = meeting[:1]
        pieces = [piece for piece in pieces if piece not in meeting]
        pieces.append([*(each for group in meeting for each in group), path])
    return sorted(pieces, key=lambda group: (bool(group[0].selector), not variables_of(group) & scope.keys()))


def can_merge(earlier: Sequence[MatchClause], clause: MatchClause) -> bool:
    """Whether a clause only extends the pattern of those before it, so that one search can take them all."""
    paths = [path for piece in earlier for path in piece.paths]
    edges = {name_of(link) for path in paths for link in path.chain.links if isinstance(link, EdgePattern)}
    names = variables_of(clause.paths)
    return is_fixed([*paths, *clause.paths]) and bool(names & variables_of(paths)) and not names & edges
