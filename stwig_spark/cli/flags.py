"""Flags that several commands share, as dataclasses whose fields become options."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, get_type_hints

import typer

from stwig_spark.errors import UsageError
from stwig_spark.settings import KEYWORDS, resolve_settings


def _option(panel: str, help: str, *names: str, **keywords: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=panel, show_default=False, **keywords)


_input, _output, _spark, _query = (functools.partial(_option, panel) for panel in ("Input", "Output", "Spark", "Query"))


@dataclass(frozen=True)
class InputFlags:
    vertices: Annotated[str | None, _input("A file, folder or table of vertices.")] = None
    id: Annotated[str | None, _input("The vertices' id column (id).")] = None
    src: Annotated[str | None, _input("The edges' source column (src).")] = None
    dst: Annotated[str | None, _input("The edges' target column (dst).")] = None
    vertex_label: Annotated[str | None, _input("The vertices' label column (label).")] = None
    edge_label: Annotated[str | None, _input("The edges' label column (label).")] = None
    directed: Annotated[bool | None, _input("Whether an edge row goes one way.", "--directed/--undirected")] = None
    missing_ends: Annotated[
        str | None, _input("For an end that is null or has no row: keep, drop or error (keep).")
    ] = None
    format: Annotated[str | None, _input("Such as csv, parquet, delta, json, excel, graphml or table.")] = None
    separator: Annotated[str | None, _input("A character, or comma, semicolon, tab, bar or spaces.")] = None
    header: Annotated[bool | None, _input("Whether the first row names the columns.", "--header/--no-header")] = None
    columns: Annotated[str | None, _input("Names for the edges' columns, with commas between.")] = None
    encoding: Annotated[str | None, _input("Such as utf-8, utf-16 or cp1252.")] = None
    skip_lines: Annotated[int | None, _input("How many lines stand above the edges' header or data.")] = None
    decimal: Annotated[str | None, _input("The decimal mark: . or ,")] = None
    date_order: Annotated[str | None, _input("dmy or mdy, for dates such as 01/02/2026.")] = None
    types: Annotated[list[str] | None, _input("A column's type; repeatable.", metavar="COLUMN=TYPE")] = None
    sheet: Annotated[str | None, _input("The Excel sheet with the edges.")] = None
    vertex_format: Annotated[str | None, _input("As --format, for the vertices.")] = None
    vertex_separator: Annotated[str | None, _input("As --separator, if the vertices differ.")] = None
    vertex_header: Annotated[
        bool | None, _input("As --header, if the vertices differ.", "--vertex-header/--no-vertex-header")
    ] = None
    vertex_columns: Annotated[str | None, _input("As --columns, for the vertices.")] = None
    vertex_encoding: Annotated[str | None, _input("As --encoding, if the vertices differ.")] = None
    vertex_skip_lines: Annotated[int | None, _input("As --skip-lines, for the vertices.")] = None
    vertex_sheet: Annotated[str | None, _input("As --sheet, for the vertices.")] = None


@dataclass(frozen=True)
class OutputFlags:
    output: Annotated[str | None, _output("Write the rows here.", metavar="PATH")] = None
    output_table: Annotated[str | None, _output("Write the rows to this table.", metavar="NAME")] = None
    output_format: Annotated[str | None, _output("parquet, csv, json or delta (by the name, else parquet).")] = None
    overwrite: Annotated[bool, _output("Replace what is there.", "--overwrite")] = False
    raw: Annotated[bool, _output("In CSV, put no ' before text that looks like a formula.", "--raw")] = False

    def __post_init__(self) -> None:
        if self.output and self.output_table:
            raise UsageError("give either --output or --output-table")

    @property
    def place(self) -> str | None:
        return self.output or self.output_table


@dataclass(frozen=True)
class SparkFlags:
    partitions: Annotated[int | None, _spark("How many partitions the graph has (by its size).")] = None
    cores: Annotated[int | None, _spark("How many tasks to plan for (the cluster's cores).")] = None
    task_memory: Annotated[str | None, _spark("Memory for one task's work (512m).")] = None
    host_memory: Annotated[str | None, _spark("The most that a host holds as a copy of the pattern's part.")] = None
    driver_memory: Annotated[str | None, _spark("A graph up to this size is also copied to the driver (32m).")] = None
    work_dir: Annotated[str | None, _spark("A shared folder in which the built graph is kept.")] = None
    local_dir: Annotated[str | None, _spark("Scratch on each executor's own disk.")] = None
    scratch_files: Annotated[
        bool | None, _spark("Whether executors keep files on their disks.", "--scratch-files/--no-scratch-files")
    ] = None
    psgl_distribution: Annotated[str | None, _spark("workload, random or roulette (workload).")] = None
    psgl_alpha: Annotated[float | None, _spark("How much PSgL weighs a partition's load, 0 to 1 (0.5).")] = None
    conf: Annotated[list[str] | None, _spark("A Spark setting; repeatable.", metavar="KEY=VALUE")] = None

    @property
    def settings(self) -> dict[str, Any]:
        """Checked, so that a mistake is found before Spark starts."""
        settings = {name: value for name, value in given(self).items() if name in KEYWORDS}
        resolve_settings(settings, lambda _: None)
        return settings


@dataclass(frozen=True)
class QueryFlags:
    mode: Annotated[str, _query("injective (the default), induced, homomorphic or trail.")] = "injective"
    limit: Annotated[int | None, _query("Stop after this many rows.")] = None
    strategy: Annotated[
        str, _query("auto (the default), stwig, replicated, colours, sliced, psgl, spath or summa.")
    ] = "auto"
    unique: Annotated[bool, _query("One row per occurrence.", "--unique")] = False
    where: Annotated[str | None, _query("A Spark SQL condition over name.column.")] = None
    seeds: Annotated[
        list[str] | None, _query("NAME=ID,ID or NAME=@FILE, with an id a line; repeatable.", "--seeds", "--seed")
    ] = None
    attributes: Annotated[bool, _query("Give each vertex's whole row.", "--attributes")] = False
    new_edges: Annotated[str | None, _query("A condition on edges; only rows that need such an edge.")] = None


@dataclass(frozen=True)
class ShapeFlags:
    count: Annotated[bool, _query("Only the number of rows.", "--count")] = False
    count_by: Annotated[str | None, _query("Count the rows per vertex of this name.", metavar="NAME")] = None
    motif: Annotated[bool, _query("PATTERN is a GraphFrames motif; give what its find gives.", "--motif")] = False


def given(flags: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(flags).items() if value is not None}


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass parameters, and give the command the dataclasses."""
    hints = get_type_hints(command, include_extras=True)
    groups: dict[str, Any] = {name: hint for name, hint in hints.items() if dataclasses.is_dataclass(hint)}
    parameters = []
    for owner in (command, *groups.values()):
        declared = get_type_hints(owner, include_extras=True)
        parameters += [
            parameter.replace(annotation=declared[name], kind=inspect.Parameter.KEYWORD_ONLY)
            for name, parameter in inspect.signature(owner).parameters.items()
            if owner is not command or name not in groups
        ]

    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
        command(**values)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
