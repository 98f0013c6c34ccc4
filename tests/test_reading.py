"""Files as people save them give what a clean file gives, or a message that names the cause."""

import datetime
import gzip
import zipfile

import networkx
import openpyxl
import pytest

from stwig_spark import Graph, GraphDataError, limits
from stwig_spark.errors import StwigWarning
from stwig_spark.sides import Side
from stwig_spark.sources.files import delimited
from stwig_spark.sources.files.graphs import read_graph
from tests.support.exports import edges_of, parsed, parsed_rows
from tests.support.graphs import rows, table

CLEAN = "src,dst,amount\nann,José,1.5\nJosé,bob,20\n"
EDGES = [("José", "bob", 20.0), ("ann", "José", 1.5)]
SAVED = {
    "a byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows-1252, semicolons, decimal commas": "Source;Target;Amount\nann;José;1,5\nJosé;bob;20\n".encode("cp1252"),
    "gzip and bars": gzip.compress(CLEAN.replace(",", "|").encode()),
    "comments and runs of spaces": "# by hand\n% by us\nfrom   to  amount\n ann  José 1.5\nJosé bob    20\n".encode(),
    "a title, padding, empty rows": "Payments\n\n SRC , Dst ,amount,\nann, José ,1.5,\n,,,\n\nJosé,bob,20,\n".encode(),
    "Neo4j and quotes": ':START_ID(Person),:END_ID(Person),amount:double\n"ann","José","1.5"\nJosé,bob,20'.encode(),
    "JSON Lines": '{"from": "ann", "to": "José", "x": 1.5}\n{"from": "José", "to": "bob", "x": 20}\n'.encode(),
}


def read(spark, folder, content, name="my payments é.csv", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_graph(spark, folder / name, None, options).tables().whole(Side.EDGE)


@pytest.mark.parametrize("form", [form for form in SAVED if form != "JSON Lines"])
def test_an_ordinary_export_parses_as_the_clean_file(tmp_path, form):
    assert list(parsed(tmp_path, SAVED[form], "my payments é.csv")[0])[:2] == ["src", "dst"]
    assert parsed_rows(tmp_path, SAVED[form], "my payments é.csv") == EDGES


@pytest.mark.parametrize(
    "form", [pytest.param("UTF-16 with tabs", marks=pytest.mark.portable), "gzip and bars", "JSON Lines"]
)
def test_an_ordinary_export_reads_as_the_clean_file(spark, tmp_path, form):
    edges = read(spark, tmp_path, SAVED[form])
    assert (edges.columns[:2], rows(edges)) == (["src", "dst"], EDGES)


def test_what_was_assumed_is_said_in_one_line(spark, tmp_path, capfd):
    assert rows(read(spark, tmp_path, "1,2\n2,3\n")) == [(1, 2), (2, 3)]
    (line,) = [line for line in capfd.readouterr().err.splitlines() if line.startswith("stwig")]
    assert line.endswith("assumed encoding utf-8; separator comma; no header, columns src, dst")


@pytest.mark.parametrize("whole", [True, False])
def test_quoted_separators_and_line_breaks(spark, tmp_path, monkeypatch, whole):
    monkeypatch.setattr(delimited, "_WHOLE_FILE_BYTES", whole << 20)
    edges = read(spark, tmp_path, 'src,dst,note\n1,2,"a, ""b""\n# c\n\nd"\n2,3,\n')
    assert rows(edges) == [(1, 2, 'a, "b"\n# c\n\nd'), (2, 3, None)]


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("007,7\n", [("007", "7")]),
        ("NA,null\n", [("NA", "null")]),
        ("9007199254740993,-1\n", [(2**53 + 1, -1)]),
        ("99999999999999999999,1\n", [("99999999999999999999", "1")]),
    ],
)
def test_ids_stay_exact(spark, tmp_path, text, edges):
    assert rows(edges_of(spark, tmp_path, "src,dst\n" + text)) == edges


@pytest.mark.slow
def test_a_text_id_after_a_million_numeric_ones(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_WHOLE_FILE_BYTES", 0)
    edges = read(spark, tmp_path, "src,dst\n" + "1,2\n" * 1_000_000 + "x,2\n")
    assert rows(edges.groupBy("src", "dst").count()) == [("1", "2", 1_000_000), ("x", "2", 1)]


@pytest.mark.slow
def test_vertices_and_edges_whose_ids_look_like_different_types(spark, tmp_path):
    (tmp_path / "v.csv").write_text("Id;Label\n1;A\n2;B\nx9;B\n")
    (tmp_path / "e.csv").write_text("1,2\n")
    with Graph.read(spark, tmp_path / "e.csv", tmp_path / "v.csv") as graph:
        assert rows(graph.match("(a:A)-->(b:B)")) == [("1", "2")]


def test_numbers_and_dates_are_typed_but_day_and_month_are_never_guessed(spark, tmp_path):
    text = (
        "src,dst,n,iso,sure,unsure,zip\n1,2,9,2026-12-21,21/12/2026,01/02/2026,01234\n2,3,NA,,01/02/2026,02/01/2026,9\n"
    )
    with pytest.warns(StwigWarning, match="'unsure' stays text.*date_order"):
        edges = read(spark, tmp_path, text)
    day = datetime.date(2026, 12, 21)
    assert rows(edges)[0] == (1, 2, 9, day, day, "01/02/2026", "01234")
    assert read(spark, tmp_path, text, date_order="dmy").first().unsure == datetime.date(2026, 2, 1)


def test_a_folder_of_parts_parquet_and_a_catalog_table(spark, tmp_path):
    edges = table(spark, EDGES, "src string, dst string, amount double").repartition(2)
    edges.write.csv(str(tmp_path / "parts"), header=True)
    edges.write.parquet(str(tmp_path / "columns"))
    edges.createOrReplaceTempView("payments")
    for source in (tmp_path / "parts", tmp_path / "columns", "payments"):
        assert rows(read_graph(spark, source, None, {}).edges) == EDGES


def test_an_excel_sheet(spark, tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("December")
    for line in (["Payments"], [], ["From", "To", "Amount"], *EDGES):
        sheet.append(line)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(GraphDataError, match="'Sheet', 'December'; name one with sheet="):
        Graph.read(spark, tmp_path / "book.xlsx")
    assert rows(read_graph(spark, tmp_path / "book.xlsx", None, {"sheet": "December"}).edges) == EDGES


def test_graphml(spark, tmp_path):
    written = networkx.Graph([("ann", "José", {"amount": 1.5})])
    written.nodes["ann"]["label"] = "Account"
    networkx.write_graphml(written, tmp_path / "g.graphml")
    with Graph.read(spark, tmp_path / "g.graphml") as graph:
        assert rows(graph.match("(a:Account)<-[e]-(b)").select("a", "b", "e.amount")) == [("ann", "José", 1.5)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("short.csv", CLEAN + "bob\n", "short.csv: expected 3 fields in this row: bob"),
        ("bad.graph", "t 1 1\nv 0 1\ne 0\n", r"bad.graph: expected 'v ID.*: e 0"),
        ("bad.jsonl", '{"src": 1, "dst": 2}\n{"src": \n', 'bad.jsonl: this line is not a JSON object: {"src":'),
        ("cut.csv.gz", gzip.compress(CLEAN.encode() * 99)[:60], "cut.csv.gz"),
        ("entities.graphml", '<!DOCTYPE g [<!ENTITY a "aa">]><graphml>&a;</graphml>', "XML entities"),
        ("line.csv.gz", gzip.compress(b"1" * (limits.LINE_BYTES + 9), 1), "a line is over the limit of 16.0 MiB"),
    ],
    ids=lambda value: value if len(value) < 17 else "",
)
def test_a_broken_file_is_reported_with_its_name_and_text(spark, tmp_path, name, content, message):
    with pytest.raises(GraphDataError, match=message):
        read(spark, tmp_path, content, name)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN + "a,b,1,2\n", {}, "edges.csv: expected 3 fields in this row: a,b,1,2"),
        (CLEAN + 'a,"b,1\n', {}, "edges.csv: a quote is opened and never closed"),
        ("ann,bob\ncy,dee\n", {}, "is a header or data; say so with header="),
        ("src,dst\nJosé,café\nZoë,".encode() + b"b\xffb\n", {"encoding": "utf-8"}, "this is not utf-8"),
    ],
)
def test_broken_text_is_refused_with_its_cause(tmp_path, content, options, message):
    with pytest.raises(GraphDataError, match=message):
        parsed(tmp_path, content, **options)


def test_what_documents_unpack_to_is_limited(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * (2 << 20))
    (tmp_path / "big.graphml.gz").write_bytes(gzip.compress(b"<graphml>" + b" " * (2 << 20)))
    for name in ("big.xlsx", "big.graphml.gz"):
        with pytest.raises(GraphDataError, match=r"unpacks to over 1\.0 MiB"):
            Graph.read(spark, tmp_path / name)


def test_numbers_that_stay_text_get_a_warning(tmp_path):
    with pytest.warns(StwigWarning, match="'amount' stays text.*mostly numbers.*#DIV/0!"):
        assert parsed(tmp_path, "src,dst,amount\n1,2,9\n2,3,10\n3,4,#DIV/0!\n")[0]["amount"] == "9"
