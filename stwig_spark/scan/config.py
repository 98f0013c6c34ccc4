"""The scan file."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from stwig_spark import limits
from stwig_spark.errors import StwigError, UsageError, listing, nearest
from stwig_spark.language.expr import split_condition
from stwig_spark.language.pattern import Pattern
from stwig_spark.language.tokens import words_of
from stwig_spark.language.volatility import volatile_part
from stwig_spark.planner.bind import check_options
from stwig_spark.planner.predicates import inline_conditions, step_names
from stwig_spark.scan.places import place_paths
from stwig_spark.scan.queries import check_scan_query, volatile_call
from stwig_spark.settings import resolve_settings
from stwig_spark.storage.tables.catalog import checked_table_name
from stwig_spark.text import read_small_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Text = Annotated[str, Field(min_length=1)]
MARKER = "stwig_run"  # on each stored edge, the number of the run that took it in
RUN_ID, MATCH_ID = "run_id", "match_id"
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_SPAN = re.compile(rf"\s*([1-9]\d{{0,17}})\s*(?:({'|'.join(_SECONDS)})s?)?\s*", re.ASCII | re.IGNORECASE)


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Retain(_Section):
    column: Text
    last: Any

    @field_validator("last")
    @classmethod
    def _a_span(cls, last: Any) -> Any:
        if not isinstance(last, int | str) or not _SPAN.fullmatch(str(last)):
            units = ", ".join(f"{unit}s" for unit in _SECONDS)
            raise ValueError(f'give a length such as "90 days", in {units}; or for a column of numbers, a whole number')
        return last

    @property
    def has_unit(self) -> bool:
        return not str(self.last).strip().isdigit()

    @property
    def span(self) -> int:
        """In microseconds, if it has a unit."""
        found = _SPAN.fullmatch(str(self.last))
        assert found
        return min(int(found[1]) * (_SECONDS[found[2].lower()] * 10**6 if found[2] else 1), 2**62)


class SourceConfig(_Section):
    graph: Text | None = None
    edges: Text | None = None
    vertices: Text | None = None
    new_by: Text | None = None
    key: Annotated[list[Text], Field(min_length=1)] | None = None
    retain: Retain | None = None
    id: Text = "id"
    src: Text = "src"
    dst: Text = "dst"
    vertex_label: Text = "label"
    edge_label: Text = "label"
    directed: bool = True
    missing_ends: Literal["keep", "drop", "error"] = "keep"
    when_rows_vanish: Literal["stop", "keep"] = "stop"
    read: dict[str, Any] = {}

    @field_validator("key", mode="before")
    @classmethod
    def _listed(cls, key: Any) -> Any:
        return [key] if isinstance(key, str) else key

    @model_validator(mode="after")
    def _followable(self) -> SourceConfig:
        if (self.graph is None) == (self.edges is None):
            raise ValueError("give either edges, or graph, the path of a definition")
        of_two_tables = {
            "vertices",
            "new_by",
            "key",
            "id",
            "src",
            "dst",
            "vertex_label",
            "edge_label",
            "when_rows_vanish",
        }
        if self.graph and (misplaced := sorted(of_two_tables & self.model_fields_set)):
            raise ValueError(
                f"{listing(misplaced)} cannot go with graph, whose definition names the tables and their keys"
            )
        if not (self.is_keyed or self.new_by):
            raise ValueError("give key, the columns that identify an edge; or new_by, if the table only grows")
        if self.retain and not self.is_keyed:
            raise ValueError("retain needs key, the columns that identify an edge")
        return self

    @property
    def is_keyed(self) -> bool:
        """Whether updates and deletes are followed."""
        return bool(self.key or self.graph)

    @property
    def retained(self) -> int | None:
        return self.retain.span if self.retain else None

    @property
    def roles(self) -> dict[str, Any]:
        """The keywords of its `Graph`."""
        if self.graph:
            return {"is_declared": True, "directed": self.directed}
        return self.model_dump(include={"id", "src", "dst", "vertex_label", "edge_label", "directed"})

    @field_validator("read")
    @classmethod
    def _readable(cls, options: dict[str, Any]) -> dict[str, Any]:
        from stwig_spark.sources.files.options import split_options

        split_options(options)
        return options


class Output(_Section):
    format: Literal["parquet", "delta"] | None = None
    path: Text | None = None
    table: Annotated[str, AfterValidator(checked_table_name)] | None = None

    @property
    def place(self) -> str:
        return self.table or self.path or ""

    @model_validator(mode="after")
    def _one_place(self) -> Output:
        if (self.path is None) == (self.table is None):
            raise ValueError("give either a path or a table")
        return self


class Watch(_Section):
    pattern: Text | None = None
    query: Text | None = None
    params: dict[str, Any] | None = None
    mode: Literal["injective", "induced", "homomorphic", "trail"] = "injective"
    strategy: Literal["auto", "stwig", "replicated", "colours", "psgl"] = "auto"
    unique: bool = False
    where: Text | None = None
    seeds: dict[str, list[int] | list[str] | list[list[int | str]]] | None = None
    attributes: bool = False
    output: Output
    withdrawn: Output | None = None

    @field_validator("pattern")
    @classmethod
    def _reportable(cls, text: str) -> str:
        try:
            pattern = Pattern.parse(text)
        except StwigError as error:
            raise ValueError(str(error)) from None
        if RUN_ID in map(str.casefold, pattern.columns) or not pattern.columns:
            raise ValueError(f"the pattern needs a name to report, and none can be {RUN_ID!r}")
        return text

    @model_validator(mode="after")
    def _possible(self) -> Watch:
        if (self.pattern is None) == (self.query is None):
            raise ValueError("give either a pattern or a query")
        of_the_other = {"params"} if self.pattern else {"mode", "unique", "where", "seeds", "attributes"}
        if misplaced := sorted(of_the_other & self.model_fields_set):
            raise ValueError(f"{listing(misplaced)} cannot go with a {'pattern' if self.pattern else 'query'}")
        if self.pattern is None:
            return self
        if self.unique and self.mode == "homomorphic":
            raise ValueError("unique cannot go with the homomorphic mode")
        try:
            check_options(Pattern.parse(self.pattern), self.mode, self.unique, self.strategy)
        except StwigError as error:
            raise ValueError(str(error)) from None
        return self

    def check_against(self, source: SourceConfig) -> None:
        """Raises an error that begins with the key that is wrong."""
        if self.withdrawn and not source.is_keyed:
            raise ValueError("withdrawn: it needs source.key, by which updates and deletes are followed")
        key = "query" if self.query else "where" if self.where else "pattern"
        try:
            if self.query:
                check_scan_query(self.query, [RUN_ID, MATCH_ID] if source.is_keyed else [RUN_ID], bool(source.is_keyed))
            volatile = self.volatile_part
        except StwigError as error:
            raise ValueError(f"{key}: {error}") from None
        if volatile and not source.is_keyed:
            raise ValueError(
                f"{key}: a condition is volatile, since it depends on {volatile}, so old edges may come to match. "
                "Without source.key a scan looks only at new ones; give source.key, the columns that identify an edge"
            )
        if self.query:
            return
        pattern = Pattern.parse(self.pattern or "")
        without = "pattern: without source.key, a scan finds matches by their new edges"
        if source.is_keyed and MATCH_ID in map(str.casefold, pattern.columns):
            raise ValueError(f"pattern: no name can be {MATCH_ID!r}, which the scan adds")
        if not source.is_keyed and pattern.selector:
            raise ValueError(f"{without}, but a new edge can also end a selector's choice")
        if not source.is_keyed and len(pattern.vertices_at_edges) < len(pattern.vertices):
            raise ValueError(f"{without}, so every vertex needs an edge")

    @cached_property
    def volatile_part(self) -> str | None:
        """What may give its conditions another answer for the same rows."""
        if self.query:
            return volatile_call(self.query)
        pattern = Pattern.parse(self.pattern or "")
        conjuncts = [condition.conjunct for condition in inline_conditions(pattern)]
        conjuncts += split_condition("where", self.where) if self.where else []
        names = [*pattern.columns, *step_names(pattern.columns)]
        return next(filter(None, (volatile_part(part.words, part.tree, names) for part in conjuncts)), None)

    @property
    def definition(self) -> str:
        """All that decides which rows are reported."""
        rest = self.model_dump(exclude={"pattern", "output", "withdrawn", "strategy"}, exclude_defaults=True)
        said = {"pattern": str(Pattern.parse(self.pattern))} if self.pattern else {"query": words_of(self.query or "")}
        return json.dumps({**rest, **said}, sort_keys=True, default=str)


class Scan(_Section):
    store: Text
    source: SourceConfig
    patterns: Annotated[dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9][\w-]*$")], Watch], Field(min_length=1)]
    settings: dict[str, Any] = {}

    @field_validator("settings")
    @classmethod
    def _known(cls, settings: dict[str, Any]) -> dict[str, Any]:
        resolve_settings(settings, lambda _: None)
        return settings

    @field_validator("patterns")
    @classmethod
    def _apart(cls, patterns: dict[str, Watch]) -> dict[str, Watch]:
        places = [output.place for watch in patterns.values() for output in (watch.output, watch.withdrawn) if output]
        if len(set(places)) < len(places):
            raise ValueError("each pattern needs an output of its own, and another for what it withdraws")
        return patterns

    @model_validator(mode="after")
    def _suited(self) -> Scan:
        for name, watch in self.patterns.items():
            try:
                watch.check_against(self.source)
            except ValueError as error:
                raise ValueError(f"patterns.{name}.{error}") from None
        return self


def _problem(error: Any) -> str:
    key = ".".join(str(part) for part in error["loc"] if part != "[key]")
    if error["type"] == "extra_forbidden":
        known = {name for model in (Scan, SourceConfig, Retain, Watch, Output) for name in model.model_fields}
        return f"  {key}: unknown key; did you mean {nearest(str(error['loc'][-1]), known)[0]!r}?"
    return f"  {key}{': ' if key else ''}{error['msg'].removeprefix('Value error, ')}"


def read_scan(path: str, spark: Any = None) -> Scan:
    """Without `spark` the file must be local, and relative paths are placed as if there were no other file system."""
    text = read_small_text(path, 10 * limits.PATTERN_CHARACTERS, UsageError, spark)
    try:
        given = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{path} is not TOML: {error}") from None
    return _checked(given, os.fspath(path), spark)


def scan_of(config: Mapping[str, Any], spark: Any) -> Scan:
    """From what a scan file would hold. Relative paths start at the current folder."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: entry if name == "params" else plain(entry) for name, entry in value.items()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return _checked(plain(config), "the scan's mapping", spark)


def _checked(given: dict[str, Any], file: str, spark: Any) -> Scan:
    try:
        scan = Scan.model_validate(given)
    except ValidationError as error:
        raise UsageError("\n".join([f"{file} has mistakes:", *map(_problem, error.errors())])) from None
    place_paths(scan, file, spark)
    return scan
