"""Declared graphs against the oracle: several tables, keys of several columns, foreign keys, missing and null ends."""

import os
import random
from collections import Counter
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stwig_spark import Graph, GraphDataError, Pattern, PatternError
from stwig_spark.budget import Budget
from stwig_spark.execution.search import route_of, search
from stwig_spark.planner.possible_tables import with_tables
from stwig_spark.planner.route import INDEXED, STRATEGIES, History, Placement, Reducer
from stwig_spark.settings import Settings
from tests.support.arrow_tables import declared_source, declared_tables, keys_and_numbers
from tests.support.cases import ALWAYS_MARKING, random_settings
from tests.support.graphs import tuned_lazy
from tests.support.warehouses import NULL, check_rows, drawn, key_text, options_of

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
EXAMPLES, SAMPLES = int(os.environ.get("STWIG_EXAMPLES", 100)), int(os.environ.get("STWIG_SPARK_EXAMPLES", 1))
SETTINGS = {
    "gathered": {"task_memory": 64 << 20},
    "sliced": {"driver_memory": 0, "task_memory": 600},
    "marked": {"driver_memory": 0, "task_memory": 4 << 10},
    "narrowed": {"driver_memory": 0, "task_memory": 64 << 20},
    "listed": {"driver_memory": 0},
}


def has_window(case):
    """No condition joins an edge with no time to the others, which would make it one of them."""
    timed = {arrow.name for arrow in case.shape.arrows if arrow.labels == ("X",)}
    others = {arrow.name for arrow in case.shape.arrows} - timed
    return len(timed) > 1 and not any({left, right} & others for left, _, right, _ in case.comparisons)


def allowed(rng, folder, route):
    """A negation that no table allows is refused, and is drawn again."""
    kind = {"windowed": True, "fits": has_window} if route in ("sliced", "marked") else {"plain": route == "gathered"}
    while True:
        warehouse, case = drawn(rng, **kind)
        tables = declared_tables(warehouse.write(folder), warehouse.missing_ends)
        try:
            pattern = with_tables(Pattern.parse(case.shape.text()), tables.schema)
        except PatternError:
            assert case.shape.negations
            continue
        sizes = {vertex.name: len(vertex.tables) for vertex in pattern.vertices}
        return warehouse, case, tables, options_of(warehouse, case, sizes.get)


def settings_for(rng, route):
    settings, tuning = random_settings(rng), ALWAYS_MARKING if route == "marked" else {"marked_edges": 1000}
    tuning = replace(settings.tuning, **tuning, small_bytes=1 << 20, binding_keys=1000)
    return replace(settings, tuning=tuning, **SETTINGS.get(route, {}))


@pytest.mark.parametrize("route", ["gathered", "sliced", "marked"])
def test_rows_that_come_straight_from_the_tables(tmp_path, route):
    seen = Counter()
    for seed in range(EXAMPLES // 4):
        rng = random.Random(f"{route} {seed}")
        warehouse, case, tables, options = allowed(rng, tmp_path, route)
        options |= {"strategy": "auto" if route == "gathered" else "sliced"}
        source = declared_source(tables, settings_for(rng, route), case.shape.text(), **options)
        if (
            not source
            or source.sink.canonical
            or route_of(source, source.seeds, History()).placement is Placement.BLOCKS
        ):
            continue
        rows = keys_and_numbers(source, search(source), case.shape.names)
        check_rows(case, [tuple(key_text(part) if isinstance(part, tuple) else part for part in row) for row in rows])
        assert source.trace.route.placement is (Placement.DRIVER if route == "gathered" else Placement.SLICES), seed
        assert (Reducer.LATE_MATERIALISATION in source.trace.route.reducers) == (route == "marked"), seed
        ids = {id_ for row in case.rows for id_ in row if isinstance(id_, tuple)}
        seen.update(
            null_end=any(id_[1] == NULL for id_ in ids),
            dropping=warehouse.missing_ends == "drop",
            foreign_key=warehouse.edges[1].is_foreign_key,
            timeless=route == "gathered" or Reducer.TIMELESS_EDGES in source.trace.route.reducers,
            cut=route == "gathered" or source.trace.details["slices"] > 1,
        )
    assert len(seen) == 5 and min(seen.values()) > 1, seen


def test_neighbour_lists_that_come_straight_from_the_tables(tmp_path):
    seen = Counter()
    for seed in range(EXAMPLES // 5):
        rng = random.Random(f"listed {seed}")
        _, case, tables, options = allowed(rng, tmp_path, "listed")
        source = declared_source(tables, settings_for(rng, "listed"), case.shape.text(), **options)
        if not source or source.sink.canonical:
            continue
        rows = keys_and_numbers(source, search(source), case.shape.names)
        check_rows(case, [tuple(key_text(part) if isinstance(part, tuple) else part for part in row) for row in rows])
        if "neighbour_lists" in source.trace.details:
            ids = {id_ for row in case.rows for id_ in row if isinstance(id_, tuple)}
            seen.update(null_end=any(id_[1] == NULL for id_ in ids), rows=len(rows) > 1)
    assert len(seen) == 2 and min(seen.values()) > 0, seen


def test_neighbour_lists_take_a_vertex_from_the_edge_that_is_its_own_row(tmp_path):
    (file := tmp_path / "graph.sql").write_text("""CREATE PROPERTY GRAPH g
        VERTEX TABLES ('holders' KEY (id), 'accounts' KEY (iban)) EDGE TABLES (
        'paid' SOURCE KEY (payer) REFERENCES accounts DESTINATION KEY (payee) REFERENCES accounts LABEL PAID,
        'accounts' AS held SOURCE KEY (holder) REFERENCES holders DESTINATION KEY (iban) REFERENCES accounts)""")

    def rows_with(ibans):
        accounts = {"iban": list(ibans), "holder": [1, 1, 1, 1, 2, 2], "n": range(6)}
        paid = {"payer": list("abcab"), "payee": list("bcaex")}
        for name, columns in {"holders": {"id": [1, 2]}, "accounts": accounts, "paid": paid}.items():
            (tmp_path / name).mkdir(exist_ok=True)
            pq.write_table(pa.table(columns), tmp_path / name / "part.parquet", row_group_size=2)
        settings, text = Settings(driver_memory=0, task_memory=400), "(h)-[:held]->(a)-[:PAID]->(b)<-[:held]-(h)"
        source = declared_source(declared_tables(file, "keep"), settings, text, where="a.n < b.n")
        rows = keys_and_numbers(source, search(source), "ab")
        assert source.id_check.own_rows and "neighbour_lists" in source.trace.details
        return sorted(rows)

    assert rows_with("abcdef") == [[("a",), ("b",)], [("b",), ("c",)]]
    with pytest.raises(GraphDataError, match="'a' appears more than once"):
        rows_with("abcdea")


def shown(value):
    if not isinstance(value, tuple):
        return key_text((value,))
    return (value.label, key_text((value.id,))) if value.__fields__ == ["label", "id"] else key_text(value)


# Per route, what `explain` says that it builds.
BUILT = {
    "small": "the whole source, on the driver, since it is small",
    "narrowed": "a graph of the rows and columns that this query can use",
    "sliced": "nothing",
    "marked": "nothing",
    "built": None,
}


@pytest.mark.parametrize("sample", range(SAMPLES))
@pytest.mark.parametrize(
    "route", [pytest.param(route, marks=pytest.mark.portable if route == "marked" else ()) for route in BUILT]
)
@pytest.mark.slow
def test_rows_and_counts_on_spark(spark, tmp_path, monkeypatch, route, sample):
    rng = random.Random(f"{route} {sample}")
    warehouse, case, _, options = allowed(rng, tmp_path, route)
    monkeypatch.setattr(Budget, "driver_table_files", 1 << 30 if route == "small" else 0)
    keywords, text = {"lazy": route != "built", "missing_ends": warehouse.missing_ends}, case.shape.text()
    if route in ("small", "sliced", "marked"):  # with a filter, only Spark can read them
        frames = {name: spark.read.parquet(str(tmp_path / name)) for name in warehouse.tables()}
        keywords["tables"] = {name: frame.where(f"hash(`{frame.columns[0]}`) <> 7") for name, frame in frames.items()}
    strategies = {"built": STRATEGIES, "narrowed": ["stwig", "psgl"], "small": ["auto"]}.get(route, ["sliced"])
    options["strategy"] = strategy = rng.choice(list(strategies))
    with tuned_lazy(Graph.define(spark, tmp_path / "graph.sql", **keywords), settings_for(rng, route)) as defined:
        graph = defined.with_index(strategy) if strategy in INDEXED else defined
        found = graph.match(text, **options).select(*case.shape.names).collect()
        check_rows(
            case,
            [tuple(row[name].n if name[0] == "e" else shown(row[name]) for name in case.shape.names) for row in found],
        )
        report = graph.explain(text, analyze=True, **options).to_dict()
        assert (report["rows"], report["details"].get("built")) == (len(case.occurrences), BUILT[route])
        graph.close()
