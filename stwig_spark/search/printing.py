"""A compiled search as nested loops. `adj0[a]` is the neighbours of a's vertex in adjacency 0."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from stwig_spark.kernels import program as p
from stwig_spark.search.compiling import Compiled

_SETS = {
    p.FIXED: "candidates",
    p.NEIGHBOURS: "{neighbours}",
    p.ABOVE: "{input} above {vertex}",
    p.BELOW: "{input} below {vertex}",
    p.WITH: "{input} & {neighbours}",
    p.WITHOUT: "{input} - {neighbours}",
    p.PASSING: "{input} with an edge in {neighbours} that will pass",
    p.TO_NEXT_TIER: "{input} up to the tier after that of {vertex}",
}
_STEPS = {
    p.GIVEN: "for {name} in starts",
    p.VERTEX: "for {name} in set{source}",
    p.EDGE: "for {name} in edges({near}, {far})",
    p.TAIL: "count {name} in {sets}",
}


def program_lines(compiled: Compiled, names: Sequence[str]) -> Iterator[str]:
    program, depths = compiled.program, {-1: -1}
    bound = [
        ", ".join(names[element] for element, step in compiled.step_of.items() if step == number)
        for number in range(len(program.steps))
    ]

    def sets(start: int, end: int, depth: int) -> Iterator[str]:
        for number, row in enumerate(program.sets[start:end], start):
            vertex, source = bound[row[p.STEP]], f"set{row[p.INPUT]}"
            text = _SETS[row[p.OPERATION]].format(
                input=source, vertex=vertex, neighbours=f"adj{row[p.ADJACENCY]}[{vertex}]"
            )
            yield f"{'  ' * depth}set{number} = {text}" + ("  # cached" if row[p.INTERSECTION_CACHE] >= 0 else "")

    yield from sets(0, program.steps[0, p.SETS_START], 0)
    for number, row in enumerate(program.steps.tolist()):
        depth = depths[number] = depths[row[p.PARENT]] + 1
        groups = ", ".join(f"set{at}" for at in program.groups[row[p.GROUPS_START] : row[p.GROUPS_END], p.GROUP_SET])
        near, far = bound[row[p.FROM_STEP]], bound[row[p.TO_STEP]]
        text = _STEPS[row[p.KIND]].format(name=bound[number], source=row[p.SOURCE], near=near, far=far, sets=groups)
        for check in program.checks[row[p.CHECKS_START] : row[p.CHECKS_END]]:
            text += f" if compare({bound[check[p.LEFT_STEP]]}, {bound[check[p.RIGHT_STEP]]})"
        remarks = {
            "memoised": row[p.MEMOISED],
            "nogood cache": row[p.NOGOOD_CACHE] >= 0,
            "running sum": row[p.SHORTCUT],
        }
        yield "  " * depth + text + "".join(f"  # {remark}" for remark, holds in remarks.items() if holds)
        yield from sets(row[p.SETS_START], row[p.SETS_END], depth + 1)
