"""The scan file."""

from __future__ import annotations

import json
import os
import sys
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from stwig_spark import limits
from stwig_spark.cypher.tokens import words_of
from stwig_spark.errors import StwigError, UsageError, listing, nearest
from stwig_spark.logical.bind import check_options
from stwig_spark.pattern.model import Pattern
from stwig_spark.scan.places import place_paths
from stwig_spark.scan.queries import check_scan_query
from stwig_spark.settings import resolve_settings
from stwig_spark.tables.catalog import checked_table_name
from stwig_spark.text import read_small_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Text = Annotated[str, Field(min_length=1)]
MARKER = "stwig_run"  # on each stored edge, the number of the run that took it in
RUN_ID = "run_id"


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Source(_Section):
    edges: Text
    vertices: Text | None = None
    new_by: Text
    id: Text = "id"
    src: Text = "src"
    dst: Text = "dst"
    vertex_label: Text = "label"
    edge_label: Text = "label"
    directed: bool = True
    when_rows_vanish: Literal["stop", "keep"] = "stop"
    read: dict[str, Any] = {}

    @field_validator("read")
    @classmethod
    def _readable(cls, options: dict[str, Any]) -> dict[str, Any]:
        from stwig_spark.reading.options import split_options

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
    seeds: dict[str, list[int] | list[str]] | None = None
    attributes: bool = False
    output: Output

    @field_validator("pattern")
    @classmethod
    def _reportable(cls, text: str) -> str:
        try:
            pattern = Pattern.parse(text)
        except StwigError as error:
            raise ValueError(str(error)) from None
        if pattern.selector:
            raise ValueError(
                "a scan reports matches by their new edges, but a new edge can also end a selector's choice"
            )
        if len(pattern.vertices_at_edges) < len(pattern.vertices):
            raise ValueError("a scan finds matches by their new edges, so every vertex needs an edge")
        if RUN_ID in map(str.casefold, pattern.columns) or not pattern.columns:
            raise ValueError(f"the pattern needs a name to report, and none can be {RUN_ID!r}")
        return text

    @field_validator("query")
    @classmethod
    def _watchable(cls, text: str) -> str:
        try:
            check_scan_query(text, RUN_ID)
        except StwigError as error:
            raise ValueError(str(error)) from None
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

    @property
    def definition(self) -> str:
        """All that decides which rows are reported."""
        rest = self.model_dump(exclude={"pattern", "output", "strategy"}, exclude_defaults=True)
        said = {"pattern": str(Pattern.parse(self.pattern))} if self.pattern else {"query": words_of(self.query or "")}
        return json.dumps({**rest, **said}, sort_keys=True, default=str)


class Scan(_Section):
    store: Text
    source: Source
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
        if len({watch.output.place for watch in patterns.values()}) < len(patterns):
            raise ValueError("each pattern needs an output of its own")
        return patterns


def _problem(error: Any) -> str:
    key = ".".join(str(part) for part in error["loc"] if part != "[key]")
    if error["type"] == "extra_forbidden":
        known = {name for model in (Scan, Source, Watch, Output) for name in model.model_fields}
        return f"  {key}: unknown key; did you mean {nearest(str(error['loc'][-1]), known)[0]!r}?"
    return f"  {key}: {error['msg'].removeprefix('Value error, ')}"


def read_scan(path: str, spark: Any = None) -> Scan:
    """Without `spark` the file must be local, and relative paths are placed as if there were no other file system."""
    text = read_small_text(path, 10 * limits.PATTERN_CHARACTERS, UsageError, spark)
    try:
        scan = Scan.model_validate(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{path} is not TOML: {error}") from None
    except ValidationError as error:
        raise UsageError("\n".join([f"{path} has mistakes:", *map(_problem, error.errors())])) from None
    place_paths(scan, os.fspath(path), spark)
    return scan
