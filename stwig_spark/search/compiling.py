"""Compiling an ordered join into the tables of `kernels.program`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.kernels.program import Program
from stwig_spark.search.encoding import Encoded, Encoding
from stwig_spark.search.joins import OrderedJoin, Step
from stwig_spark.search.sets import Checks, Sets, SetTable
from stwig_spark.search.shortcuts import PendantPath, listed_steps, mark_caches, mark_pendant, mark_sieves, mark_wedge


@dataclass(frozen=True)
class Compiled:
    program: Program
    step_of: dict[int, int]  # per element, in matching order
    sets: SetTable
    pendant: PendantPath | None


@dataclass
class _Draft:
    """Tables that name adjacencies and sets by number, before either has a place."""

    ordered: OrderedJoin
    steps: np.ndarray
    checks: Checks
    sets: Sets
    groups: list[list[int]]
    lists: list[int]
    pendant: PendantPath | None = None


def compile_joins(joins: Sequence[OrderedJoin], encoder: Encoding) -> list[Compiled]:
    """All are drafted first, so that the adjacencies that they ask for are built once."""
    drafts = [_draft(ordered, encoder) for ordered in joins]
    encoded = encoder.build()
    return [_link(draft, encoded) for draft in drafts]


def _draft(ordered: OrderedJoin, encoder: Encoding) -> _Draft:
    checks = Checks(ordered, encoder)
    draft = _Draft(ordered, _tree_table(ordered), checks, Sets(ordered, encoder, checks), [], [])
    _write_sources(draft, encoder)
    _write_checks(draft)
    if ordered.join.sink.factorises:
        mark_caches(ordered, draft.steps, draft.lists)
        draft.pendant = mark_pendant(ordered, draft.steps, encoder)
    return draft


def _tree_table(ordered: OrderedJoin) -> np.ndarray:
    steps = np.zeros((len(ordered.steps), p.STEP_COLUMNS), np.int64)
    steps[:, [p.PARENT, p.CHILD, p.SIBLING, p.NOGOOD_CACHE, p.SIEVE]] = -1
    for number, (node, bound) in enumerate(ordered.steps):
        children = [ordered.step_of[child.elements[0]] for child in node.children]
        steps[number, p.CHILD] = children[0] if children else -1
        if node.is_kept:
            steps[number, p.KEPT] = p.ON_THE_WAY if any(child.is_kept for child in node.children) else p.LAST_KEPT
        steps[number, p.CAUSES] = ordered.step_bits(ordered.graph.dependencies[node.elements[0]] & bound)
        for child, sibling in pairwise([*children, -1]):
            steps[child, p.PARENT], steps[child, p.SIBLING] = number, sibling
    return steps


def _write_sources(draft: _Draft, encoder: Encoding) -> None:
    """Where each step's candidates come from."""
    ordered = draft.ordered
    for number, (row, step) in enumerate(zip(draft.steps, ordered.steps)):
        element = step.node.elements[0]
        if number < ordered.given:
            row[p.KIND], row[p.SOURCE] = p.GIVEN, number
        elif step.node.is_tail:
            row[p.KIND], row[p.GROUPS_START] = p.TAIL, len(draft.groups)
            _write_groups(draft, step)
            row[p.GROUPS_END] = len(draft.groups)
        elif edge := ordered.graph.named_edges.get(element):
            near, far = sorted(edge.ends, key=ordered.step_of.__getitem__)
            row[p.KIND], row[p.SOURCE] = p.EDGE, encoder.adjacency(edge, near, with_rows=True)
            row[p.FROM_STEP], row[p.TO_STEP] = ordered.step_of[near], ordered.step_of[far]
        else:
            row[p.KIND], row[p.SOURCE] = p.VERTEX, draft.sets.of_vertex(element, step.bound)


def _write_groups(draft: _Draft, tail: Step) -> None:
    """A tail's vertices, grouped by their set."""
    graph = draft.ordered.graph
    sharing: dict[int, list[int]] = {}
    for vertex in tail.node.elements:
        sharing.setdefault(draft.sets.of_vertex(vertex, tail.bound), []).append(vertex)
    for number, (vertex, *others) in sharing.items():
        # No vertex is its own neighbour in an injective match.
        apart = graph.all_different[vertex] & tail.bound & ~sum(1 << near for near in graph.fan_outs[vertex])
        draft.groups.append([number, 1 + len(others), *listed_steps(draft.ordered, apart, draft.lists)])


def _write_checks(draft: _Draft) -> None:
    """Each comparison goes to the later of its two steps."""
    ordered = draft.ordered
    for number, row in enumerate(draft.steps):
        row[p.CHECKS_START] = len(draft.checks.rows)
        for check in ordered.comparisons:
            if number == max(ordered.step_of[element] for element in check.elements):
                draft.checks.add(check)
        row[p.CHECKS_END] = len(draft.checks.rows)


def _link(draft: _Draft, encoded: Encoded) -> Compiled:
    """Put the sets' rows in place of their numbers."""
    steps, sets = draft.steps, draft.sets.lay_out(encoded, draft.steps)
    steps[:, p.SETS_START] = np.searchsorted(sets.triggers, np.arange(len(steps)))
    steps[:, p.SETS_END] = np.searchsorted(sets.triggers, np.arange(len(steps)), "right")
    vertex_steps = steps[:, p.KIND] == p.VERTEX
    steps[vertex_steps, p.SOURCE] = sets.row_of[steps[vertex_steps, p.SOURCE]]
    steps[vertex_steps, p.CAUSES] |= sets.rows[steps[vertex_steps, p.SOURCE], p.SET_CAUSES]
    groups = np.array(draft.groups, np.int64).reshape(-1, p.GROUP_COLUMNS)
    groups[:, p.GROUP_SET] = sets.row_of[groups[:, p.GROUP_SET]]
    mark_wedge(steps, sets.rows, groups)
    mark_sieves(steps, sets.rows)
    program = Program(
        steps,
        sets.rows,
        groups,
        np.array(draft.checks.rows, np.int64).reshape(-1, p.CHECK_COLUMNS),
        np.array(draft.checks.constants, np.float64),
        np.array(draft.lists, np.int64),
        encoded.offsets,
        encoded.targets,
        encoded.slots,
        encoded.values,
        encoded.values.view(np.float64),
        encoded.missing,
        encoded.class_ends,
        np.array(draft.ordered.join.tier_ends, np.int32),
        len(draft.ordered.step_of),
        draft.ordered.join.query.injective,
    )
    return Compiled(program, draft.ordered.step_of, sets, draft.pendant)
