"""A vertex's *name*: the bytes that are hashed for it, where those are not just its id.

In a typed graph it is its label, after that label's length, and then its key as text. Spark, Python and
`sources.lazy.arrow_columns` must all spell it alike.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from stwig_spark.language.elements import Tables
from stwig_spark.sides import Side
from stwig_spark.storage.tables.hashing import name_sql
from stwig_spark.storage.tables.schema import GraphSchema, is_text
from stwig_spark.text import backticked, sql_text

Spell = Callable[[int], str]  # gives the SQL of a column
SEPARATOR, ESCAPES = ",", (("%", "%25"), (",", "%2C"))  # between the parts of a key, and within them


def name_prefix(label: str) -> str:
    return f"{len(label.encode())}:{label}"


def typed_name(label: str, *key: object) -> bytes:
    """Of a key whose parts are integers or text.

    >>> typed_name("Account", "a,b", 7), typed_name("Account", "a,b")
    (b'7:Accounta%2Cb,7', b'7:Accounta,b')
    """
    parts = list(map(str, key))
    for sign, escape in ESCAPES if parts[1:] else ():
        parts = [part.replace(sign, escape) for part in parts]
    return (name_prefix(label) + SEPARATOR.join(parts)).encode(errors="surrogatepass")


def escaped_sql(text: str) -> str:
    """As one part of a key of several."""
    for sign, escape in ESCAPES:
        text = f"replace({text}, {sql_text(sign)}, {sql_text(escape)})"
    return text


def _text_sql(schema: GraphSchema, key: Sequence[int], spell: Spell) -> str:
    """Null if a part is."""
    parts = []
    for at in key:
        kind = schema.vertex[at].dataType
        text = name_sql(spell(at), kind)
        text = escaped_sql(text) if key[1:] and is_text(kind) else text
        parts.append(text if is_text(kind) else f"IF({spell(at)} IS NULL, NULL, {text})")
    return "concat(" + f", '{SEPARATOR}', ".join(parts) + ")"


def _by_label(texts: dict[str, str], label: str) -> str:
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return f"CASE {label} " + " ".join(f"WHEN {sql_text(tag)} THEN {text}" for tag, text in texts.items()) + " END"


def key_text_sql(schema: GraphSchema, spell: Spell, tables: Tables = None) -> str:
    """Of a declared graph. `spell` gives a vertex's columns."""
    texts = {table.tag: _text_sql(schema, table.key, spell) for table in schema.tables(Side.VERTEX, tables)}
    return _by_label(texts, spell(0)) if texts else "CAST(NULL AS STRING)"


def made_name_sql(schema: GraphSchema, spell: Spell, tables: Tables = None) -> str:
    """Null for a null id. `spell` gives a vertex's columns."""
    texts = {}
    for table in schema.tables(Side.VERTEX, tables):
        # No UTF-8 has this byte, so an end that is known by other columns cannot be mistaken for one with a key.
        others = (
            f"concat(X'FE{number:04X}', CAST({_text_sql(schema, key, spell)} AS BINARY))"
            for number, key in enumerate(table.other_keys)
        )
        texts[table.tag] = f"coalesce({', '.join([f'CAST({_text_sql(schema, table.key, spell)} AS BINARY)', *others])})"
    key = _by_label(texts, spell(0)) if texts else f"CAST({_text_sql(schema, [schema.id], spell)} AS BINARY)"
    return f"concat(CAST(concat(octet_length({spell(0)}), ':', {spell(0)}) AS BINARY), {key})" if schema.typed else key


def columns_at(schema: GraphSchema, end: str) -> Spell:
    """Those of the vertex that an edge has at this end, which is given as SQL."""
    return lambda at: f"{end}.{backticked(schema.vertex[at].name)}" if schema.typed else end


def labelled_id_sql(schema: GraphSchema, spell: Spell, tables: Tables = None) -> str:
    """How a declared graph shows a vertex that can be in several tables."""
    return f"named_struct('label', {spell(0)}, 'id', {key_text_sql(schema, spell, tables)})"
