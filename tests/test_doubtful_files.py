"""What a file leaves in doubt is read rightly or refused, and never guessed."""

import datetime
import uuid

import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stwig_spark import Graph, GraphDataError, PatternError
from stwig_spark.errors import StwigWarning
from tests.support.exports import graph_of, parsed, parsed_rows, tables, written
from tests.support.graphs import graph_on_driver, rows, table

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")


def column_of(*values):
    return "src,dst,v\n" + "".join(f'{at},{at + 1},"{value}"\n' for at, value in enumerate(values))


def parquet(folder, name, **columns):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), folder / name, version="2.6")
    return folder


@pytest.mark.parametrize(
    ("text", "options", "amount"),
    [
        ("src;dst;amount;fee\na;b;12.500;1,50\n", {}, 12500),
        ("src;dst;amount;fee\na;b;12.500;1.50\n", {}, 12.5),
        ("src\tdst\tamount\tfee\na\tb\t1,250\t0.5\n", {}, 1250),
        ("src,dst,amount\na,b,12.500\n", {}, 12.5),
        ("src;dst;amount\na;b;12.500\n", {"decimal": ","}, 12500),
        ("src;dst;amount\na;b;12.500\n", {}, None),
        ("src|dst|amount\na|b|1,250 €\n", {}, None),
        ("src;dst;amount;fee;rate\na;b;12.500;1,50;0.5\n", {}, None),
    ],
)
def test_a_file_has_one_decimal_mark(tmp_path, text, options, amount):
    if amount is None:
        with pytest.raises(GraphDataError, match=r"'amount'.*decimal="):
            parsed(tmp_path, text, **options)
    else:
        assert parsed(tmp_path, text, **options)[0]["amount"] == amount


def test_a_dash_is_a_missing_value(spark, tmp_path):
    with graph_of(spark, written(tmp_path, {"e.csv": column_of("-", "-", "–", "900.00", "1000.00")})) as graph:
        assert graph.query("MATCH ()-[t]->() RETURN max(t.v), count(t.v)").collect() == [(1000, 2)]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"e.csv": column_of(900, 1000, "#DIV/0!")}, "mostly numbers.*#DIV/0!.*types="),
        ({"e.csv": column_of(*["?"] * 20, 900, 1000)}, "mostly numbers.*'\\?'"),
        ({"1.csv": column_of(900, 1000), "2.csv": column_of("#REF!")}, "mostly numbers.*#REF!"),
        ({"e.csv": column_of("1.5", "2,5")}, "mostly numbers.*'2,5'"),
        ({"e.csv": column_of("30 Jan 2026", "31 Feb 2026")}, "mostly dates.*31 Feb 2026"),
        ({"e.csv": column_of("01/02/2026", "02/01/2026")}, "'01/02/2026'.*date_order="),
        ({"e.csv": column_of("$5", "€6")}, "its numbers are in"),
        ({"e.jsonl": '{"src": 0, "dst": 1, "v": "900"}\n{"src": 1, "dst": 2, "v": "1000"}'}, "numbers in quotes"),
    ],
)
def test_text_that_holds_numbers_or_dates_cannot_be_ordered_or_summed(spark, tmp_path, files, cause):
    with graph_of(spark, written(tmp_path, files)) as graph:
        for where in ("t.v > '5'", "coalesce(t.v, '0') BETWEEN 1 AND 2", "t.v + 1 = 2", "t.v < (SELECT '5')"):
            with pytest.raises(PatternError, match=cause):
                graph.count("(a)-[t]->(b)", where=where)
        for end in ("max(t.v)", "sum(t.v)", "t.v AS v ORDER BY v", "t.v > 5", "t.v + t.v", "[t.v] < [t.v]"):
            with pytest.raises(PatternError, match=cause):
                graph.query(f"MATCH ()-[t]->() RETURN {end}")
        with pytest.raises(PatternError, match=cause):
            graph.count("(a)-[t*2]->(b)", where="forall(t, step -> step.v > '5')")


def test_such_text_may_be_compared_cast_or_declared_and_other_text_is_ordered(spark, tmp_path):
    path = written(tmp_path, {"e.csv": column_of(900, 1000, "#DIV/0!")})
    with graph_of(spark, path) as graph:
        assert graph.count("(a)-[t]->(b)", where="t.v <> '900' AND try_cast(t.v AS DOUBLE) > 950") == 1
        assert graph.query("MATCH ()-[t]->() RETURN max(toFloat(t.v))").collect() == [(1000,)]
        with pytest.raises(PatternError, match="stays text"):
            graph.without(edges="v < '5'")
    for values, options in (
        ((900, 1000, "#"), {"types": {"v": "string"}}),
        (("900", "007"), {}),
        ((900, "-a", ".b"), {}),
    ):
        with graph_of(spark, written(tmp_path, {"e.csv": column_of(*values)}), **options) as graph:
            assert graph.query("MATCH ()-[t]->() RETURN max(t.v)").collect() == [("900",)]


@pytest.mark.parametrize(
    ("edges", "vertices", "where"),
    [
        ({"e.csv": "src,dst,x,y\n1,2,0.999999999999999999,1.0\n"}, None, "t.x < t.y AND t.x <> t.y"),
        ({"e.jsonl": '{"src": 1, "dst": 2, "x": 0.999999999999999999, "y": 1.0}'}, None, "t.x < t.y"),
        ({"e.csv": "src,dst,x\n1,2,0.1000000000000000001\n"}, "id,y\n1,0.1\n2,0.3\n", "a.y < t.x"),
    ],
)
def test_a_long_fraction_compares_exactly_with_a_short_one(spark, tmp_path, edges, vertices, where):
    written(tmp_path, {**edges, "v.csv": vertices or ""})
    with graph_of(spark, tmp_path / next(iter(edges)), vertices and tmp_path / "v.csv") as graph:
        assert graph.count("(a)-[t]->(b)", where=where) == 1
        assert graph.query(f"MATCH (a)-[t]->(b) WHERE {where} RETURN count(*)").collect() == [(1,)]


def test_below_a_header_a_line_with_the_table_s_fields_is_a_row(spark, tmp_path):
    first = '# made on Monday, by hand, twice\nref,src,dst\n1,a,b\n# 1042,b,c\n# a remark\n% 7,c,d\n#9,"x\ny",e\n'
    written(tmp_path, {"1.csv": first, "2.csv": "# made later, by us, once\nref,src,dst\n# 5,e,f\n"})
    assert sorted(tables(spark, tmp_path)[1].toPandas().ref) == ["# 1042", "# 5", "#9", "% 7", "1"]


def test_rows_above_words_that_could_be_a_header_are_not_dropped(tmp_path):
    text = "cat,dog\nsun,moon\nparent,child\nman,woman\n"
    with pytest.raises(GraphDataError, match=r"'parent', 'child' on line 3.*skip_lines=2.*header=False"):
        parsed(tmp_path, text)
    assert [len(parsed(tmp_path, text, **said)) for said in ({"header": False}, {"skip_lines": 2})] == [4, 1]
    assert (parsed_rows(tmp_path, "Report,January\nsrc,dst\n1,2\n")) == [(1, 2)]


def test_ids_widen_only_exactly(spark, tmp_path):
    large = 1234567890123456789
    parquet(parquet(tmp_path, "a.parquet", src=[large], dst=[large + 1]), "b.parquet", src=[1.0], dst=[2.0])
    assert rows(tables(spark, tmp_path)[1]) == [(1, 2), (large, large + 1)]
    with pytest.raises(GraphDataError, match=f"'src' has integers such as {large}"):
        tables(spark, parquet(tmp_path, "b.parquet", src=[1.5], dst=[2.0]))
    with pytest.raises(GraphDataError, match=f"vertices.id has the id {large}"):
        Graph(table(spark, [(large,)], "id long"), table(spark, [(1.5, float(large))], "src double, dst double"))


@pytest.mark.parametrize("text", ["src,dst\n1,4.11111E+15\n", "src;dst\n1;4,11111E+15\n"])
def test_an_id_that_a_spreadsheet_has_rounded_is_refused(tmp_path, text):
    with pytest.raises(GraphDataError, match="'dst' has ids such as"):
        parsed(tmp_path, text)
    assert parsed(tmp_path, text, types={"dst": "string"})[0]["dst"] == text.split()[1][2:]


@pytest.mark.portable
def test_a_partition_s_name_is_utf_8(spark, tmp_path):
    parquet(parquet(tmp_path, "city=Z%C3%BCrich/a.parquet", src=[1], dst=[2]), "city=Bern/a.parquet", src=[3], dst=[4])
    assert rows(tables(spark, tmp_path)[1].select("city")) == [("Bern",), ("Zürich",)]
    with Graph.read(spark, tmp_path, lazy=True, driver_memory=1 << 12) as graph:
        assert rows(graph.match("(a)-[t]->(b)", where="t.city = 'Zürich'").select("a", "t.city")) == [(1, "Zürich")]


def test_times_whose_nanoseconds_would_be_lost_are_not_compared(spark, tmp_path):
    times, pattern = pa.array([1_767_225_600 * 10**9 + at for at in (0, 800)], pa.timestamp("ns")), "()-[s]->()-[t]->()"
    columns = {"src": [1, 2], "dst": [2, 3], "ts": times}
    written(parquet(tmp_path, "e.parquet", **columns), {"e.csv": pandas.DataFrame(columns).to_csv(index=False)})
    graphs = [graph_of(spark, tmp_path / name) for name in ("e.parquet", "e.csv")]
    with pytest.warns(StwigWarning, match="nanoseconds"):
        graphs.append(graph_on_driver(None, pa.table(columns)))
    for graph in graphs:
        with graph:
            assert graph.count(pattern) == 1
            with pytest.raises(PatternError, match="'ts' has nanoseconds"):
                graph.count(pattern, where="s.ts < t.ts")
            with pytest.raises(PatternError, match="'ts' has nanoseconds"):
                graph.query(f"MATCH {pattern} WHERE s.ts = t.ts RETURN s")
    for kind, ordered in (("long", 1), ("timestamp", 0)):
        with graph_of(spark, tmp_path / "e.parquet", types={"ts": kind}) as graph:
            assert graph.count(pattern, where="s.ts < t.ts") == ordered


@pytest.mark.portable
def test_a_column_of_arrow_s_null_type_is_text_or_has_the_type_of_the_other_files(spark, tmp_path):
    edges = tables(spark, parquet(tmp_path, "a.parquet", src=[1], dst=[2], note=pa.nulls(1), fee=pa.nulls(1)))[1]
    assert (edges.dtypes[2], rows(edges)) == (("note", "string"), [(1, 2, None, None)])
    edges = tables(spark, parquet(tmp_path, "b.parquet", src=[2], dst=[3], note=["x"], fee=[1.5]))[1]
    assert rows(edges) == [(1, 2, None, None), (2, 3, "x", 1.5)]


def test_uuids_and_times_of_day_are_read_as_text(spark, tmp_path):
    ref, clock = uuid.uuid4(), datetime.time(9, 30, 0, 250_000)
    parquet(tmp_path, "a.parquet", src=[1], dst=[2], ref=pa.array([ref.bytes], pa.uuid()), at=pa.array([clock]))
    assert rows(tables(spark, tmp_path)[1]) == [(1, 2, str(ref), "09:30:00.25")]


APOC = """<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}
<graph id="G" edgedefault="directed">
<node id="n0" labels=":Person:Customer"><data key="labels">:Person:Customer</data><data key="name">Ann</data></node>
<node id="n1" labels=":Bank"><data key="labels">:Bank</data></node>
<edge id="e0" source="n0" target="n1" label="USES"><data key="label">USES</data></edge>
</graph></graphml>"""
KEYS = "".join(
    f'<key id="{name}" for="{tag}" attr.name="{name}"/>'
    for name, tag in (("name", "node"), ("labels", "node"), ("label", "edge"))
)


@pytest.mark.parametrize("keys", ["", KEYS], ids=["undeclared", "declared"])
def test_apoc_s_graphml_has_its_labels(spark, tmp_path, keys):
    with graph_of(spark, written(tmp_path, {"g.graphml": APOC.format(keys=keys)}) / "g.graphml") as graph:
        assert graph.query("MATCH (a:Person:Customer)-[:USES]->(:Bank) RETURN a.name").collect() == [("Ann",)]
