"""What a graph of several tables knows of each. Columns go by their position in the graph's `GraphSchema`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from stwig_spark.sides import Side

Sources = tuple[tuple[int, str], ...]  # columns of the graph, each with the table's own column that fills it


@dataclass(frozen=True)
class End:
    """The source or the target of a table's edges."""

    table: int
    sources: Sources  # the vertex's columns that the edge's row has too
    references: tuple[str, ...]  # if one of these is null, the end is
    is_own_row: bool = False  # the edge is a foreign key of that vertex's row, and so has all its columns
    is_joined: bool = False  # it refers to other columns than the key, which a join finds


@dataclass(frozen=True)
class ElementTable:
    name: str
    tag: str  # what the column of labels holds for its rows
    labels: tuple[str, ...]
    sources: Sources
    # Each with the columns that hold it: in its own type, and then in the wider ones that other tables have.
    properties: tuple[tuple[str, tuple[int, ...]], ...]
    computed: tuple[tuple[str, str], ...] = ()  # columns that are added to the table, each with its SQL
    key_names: tuple[str, ...] = ()  # the table's own columns
    # Of vertices:
    key: tuple[int, ...] = ()
    other_keys: tuple[tuple[int, ...], ...] = ()  # that edges refer to; a missing end is known only by those
    has_rows: bool = True
    # Of edges:
    ends: tuple[End, ...] = ()

    @property
    def identity(self) -> set[int]:
        return set(self.key).union(*self.other_keys)

    @property
    def copies(self) -> list[tuple[int, int]]:
        """The other columns that hold a column of a key, each with that column."""
        keys = {name: at for at, name in self.sources if at in self.identity}
        return [(at, keys[name]) for at, name in self.sources if name in keys and at not in self.identity]

    def renumbered(self, side: Side, places: Mapping[Side, Mapping[int, int]]) -> ElementTable:
        """With just the columns that have a new place."""

        def moved(sources: Sources, of: Side) -> Sources:
            return tuple((places[of][at], name) for at, name in sources if at in places[of])

        def kept(columns: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(places[side][at] for at in columns if at in places[side])

        return replace(
            self,
            sources=moved(self.sources, side),
            properties=tuple((name, kept(columns)) for name, columns in self.properties if kept(columns)),
            key=kept(self.key),
            other_keys=tuple(map(kept, self.other_keys)),
            ends=tuple(replace(end, sources=moved(end.sources, Side.VERTEX)) for end in self.ends),
        )


def tables_from_json(data: object) -> tuple[ElementTable, ...]:
    """It stands here since older versions of pydantic look for the fields' types in the caller's module."""
    from pydantic import TypeAdapter

    return TypeAdapter(tuple[ElementTable, ...]).validate_python(data)
