"""Letting all of a run's patterns, and its checks, share their passes over the logs."""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from typing import Any, TypeVar

from stwig_spark.sides import Side
from stwig_spark.sources.logs import LogSource
from stwig_spark.sources.request import ScanRequest
from stwig_spark.storage.row_log import RUN

T = TypeVar("T")
Asked = Sequence[tuple[LogSource, ScanRequest]]
# It yields requests, and is sent the rows of each. It is given up if the driver has no room for them.
Passes = Generator[Asked, Sequence[Any], T]


def results_of(readers: Sequence[Passes[T]], run: int) -> list[T | None]:
    """One that needs the edges of earlier runs waits until the others do too, so that one pass serves them all."""
    results: list[T | None] = [None] * len(readers)
    replies: dict[int, Any] = dict.fromkeys(range(len(readers)))
    asked: dict[int, Asked] = {}
    while replies:
        for number, reply in replies.items():
            requests = zip(reply or (), asked.pop(number, ()))
            if any(rows is None and not _is_optional(source, request) for rows, (source, request) in requests):
                continue
            try:
                asked[number] = readers[number].send(reply)
            except StopIteration as end:
                results[number] = end.value
        quick = {number: some for number, some in asked.items() if not any(_is_long(*one, run) for one in some)}
        replies = _served(quick or asked)
    return results


def _is_optional(source: LogSource, request: ScanRequest) -> bool:
    """One that has set itself a lower limit can do without its rows."""
    return request.most_bytes < source.runtime.budget.driver


def _is_long(source: LogSource, request: ScanRequest, run: int) -> bool:
    return source.side is Side.EDGE and request.where.may_hold({source.column(RUN): (0, run - 1)})


def _served(asked: Mapping[int, Asked]) -> dict[int, list[Any]]:
    every, picked = [one for some in asked.values() for one in some], dict[int, Any]()
    for source in dict.fromkeys(source for source, _ in every):
        requests = [request for asked_of, request in every if asked_of is source]
        picked |= {id(request): found and found[0] for request, found in zip(requests, source.gather(requests))}
    return {number: [picked[id(request)] for _, request in some] for number, some in asked.items()}
