"""A value in a text file keeps its meaning and all its digits, however it is written."""

import datetime
import random
import warnings
from decimal import Decimal

import pyarrow as pa
import pytest

from stwig_spark import Graph, GraphDataError
from stwig_spark.errors import StwigWarning, UsageError
from stwig_spark.sides import Side
from stwig_spark.sources.files.inference import inferred
from stwig_spark.sources.files.kinds import VALUE_KINDS, cleaned, evidence_of
from stwig_spark.sources.files.options import ReadOptions
from stwig_spark.text import detect_encoding
from tests.support.exports import edges_of, graph_of, parsed, tables, written
from tests.support.graphs import rows

DAY, EVENING = datetime.date(2026, 1, 31), datetime.datetime(2026, 1, 31, 21, 5)
COLUMNS = [
    (["7000000000000000000", "31000000000000000000"], [Decimal(7 * 10**18), Decimal(31 * 10**18)]),
    (["1.000000000000000001", "-2"], [Decimal("1.000000000000000001"), Decimal(-2)]),
    (["9007199254740993", "0.5"], [Decimal(2**53 + 1), Decimal("0.5")]),
    (["0.30000000000000004", "1.000000000000000056e-01"], [0.1 + 0.2, 0.1]),
    (["1.500000000000000000", "inf"], [1.5, float("inf")]),
    (["$1,250.50", "($3.00)"], [1250.5, -3.0]),
    (["1.250,50 €", "-3,00 €"], [1250.5, -3.0]),
    (["CHF 1'250.50", "CHF 3.00-"], [1250.5, -3.0]),
    (["₹1,25,000", "₹ -"], [125000.0, 0.0]),
    (["12.5%", "-3%"], [0.125, -0.03]),
    (["31 Jan 2026", "Saturday, January 31st, 2026"], [DAY, DAY]),
    (["31-JAN-26", "2026年1月31日"], [DAY, DAY]),
    (["Jan 31, 2026 9:05 PM", "2026-01-31 21:05:00 UTC"], [EVENING, EVENING]),
    (["1/31/2026 9:05:00 PM", "1/31/2026 12:05 AM"], [EVENING, EVENING.replace(hour=0)]),
    (["2026-01-31 22:05:00+01", "2026-01-31T22:05+01:00[Europe/Berlin]"], [EVENING, EVENING]),
    (["ABC 123", "007"], ["ABC 123", "007"]),
]


def as_csv(columns):
    lines = [["src", "dst", *(f"v{at}" for at in range(len(columns)))]]
    lines += [["1", "2", *(f'"{cell}"' for cell in row)] for row in zip(*columns)]
    return "".join(",".join(line) + "\n" for line in lines)


@pytest.mark.portable
def test_values_as_programs_and_spreadsheets_write_them(spark, tmp_path):
    path = written(tmp_path, {"edges.csv": as_csv([texts for texts, _ in COLUMNS])}) / "edges.csv"
    with Graph.read(spark, path, lazy=True) as graph:
        edges = graph._state._tables().whole(Side.EDGE)
        in_utc = (f"CAST({name} AS TIMESTAMP_NTZ)" if kind == "timestamp" else name for name, kind in edges.dtypes)
        found = list(map(list, zip(*edges.selectExpr(*in_utc).collect())))[2:]
    for (texts, values), read in zip(COLUMNS, found, strict=True):
        assert (read, list(map(type, read))) == (values, list(map(type, values))), texts


def judged(texts, **options):
    return inferred("v", evidence_of(pa.array(texts), VALUE_KINDS), ReadOptions(**options), ".")


@pytest.mark.parametrize("seed", range(20))
def test_no_number_loses_a_digit(seed):
    rng = random.Random(seed)

    def number(most):
        fraction = "".join(rng.choices("0123456789", k=rng.randint(0, most)))
        return f"{rng.choice(['', '-'])}{rng.randrange(10 ** rng.randint(1, most))}{'.' * bool(fraction)}{fraction}"

    for _ in range(20):
        most = rng.choice([3, 8, 12, 19])
        texts = [repr(rng.random()) if most == 3 else number(most) for _ in range(3)]
        typed = judged(texts)
        values = cleaned(pa.array(texts), typed.kind).cast(pa.string())
        if typed.sql_type.startswith("decimal"):
            assert any(Decimal(repr(float(text))) != Decimal(text) or abs(Decimal(text)) >= 10**18 for text in texts)
            kept = values.cast(pa.decimal128(*map(int, typed.sql_type[8:-1].split(",")))).to_pylist()
        else:
            kept = [
                Decimal(repr(float(value)) if typed.sql_type == "double" else value) for value in values.to_pylist()
            ]
        assert typed.kind and kept == list(map(Decimal, texts))


@pytest.mark.parametrize(
    ("texts", "reason"),
    [
        (["1" * 39, "2"], "over 38 digits"),
        (["$5", "€6"], "its numbers are in"),
        (["31/01/26"], "no year of four digits"),
    ],
)
def test_what_cannot_be_told_stays_text_with_a_warning(texts, reason):
    with pytest.warns(StwigWarning, match=reason):
        assert judged(texts).sql_type == "string"


@pytest.mark.parametrize("name", ["wei.csv", "wei.jsonl"])
@pytest.mark.slow
def test_amounts_past_64_bits_compare_as_numbers(spark, tmp_path, name):
    payments = [("x", "y", 7 * 10**18, "0.1000000000000000001"), ("y", "z", 31 * 10**18, "0.1000000000000000002")]
    line = "{},{},{},{}\n" if name.endswith("csv") else '{{"from": "{}", "to": "{}", "value": {}, "fee": {}}}\n'
    text = "from,to,value,fee\n" * name.endswith("csv") + "".join(line.format(*payment) for payment in payments)
    with graph_of(spark, written(tmp_path, {name: text}) / name) as graph:
        assert graph.count("(a)-[s]->(b)-[t]->(c)", where="s.value < t.value AND s.fee < t.fee") == 1


@pytest.mark.parametrize(
    ("edges", "vertices", "expected"),
    [
        ("1,2.0\n2,1.0\n", None, [(1, 2), (2, 1)]),
        ("x,2.0\n2,\n", None, [("2", None), ("x", "2")]),
        ("1.0,2.0\n", "1\n2\n", [(1, 2)]),
        ("1.1,1.0\n1.10,2.0\n", None, [("1.1", "1.0"), ("1.10", "2.0")]),
        ("1.0,2.0\n", "1.0\n1.5\n2.0\n", [("1.0", "2.0")]),
        ("007,7.0\n", None, [("007", "7")]),
    ],
)
def test_an_id_that_pandas_has_spelled_as_a_fraction(spark, tmp_path, edges, vertices, expected):
    written(tmp_path, {"e.csv": "source,target\n" + edges, "v.csv": f"id\n{vertices}"})
    assert rows(tables(spark, tmp_path / "e.csv", vertices and tmp_path / "v.csv")[1]) == expected


def test_text_in_json_may_be_dates_but_not_numbers(spark, tmp_path):
    text = '{"src": 1, "dst": 2, "n": "9", "day": "31 Jan 2026", "more": {"k": [1]}}\n' * 2
    with pytest.warns(StwigWarning, match="'n' stays text.*numbers in quotes"):
        assert rows(edges_of(spark, tmp_path, text, "e.jsonl").select("n", "day", "more.k")) == [("9", DAY, [1])] * 2


@pytest.mark.parametrize("name", ["edges.csv", "edges.jsonl"])
def test_types_fixes_a_column(spark, tmp_path, name):
    text = "From,To,code,day,n\n1,2,1.50,2026-01-31,007\n"
    if name.endswith("jsonl"):
        text = '{"From": 1, "To": 2, "code": "1.50", "day": "2026-01-31", "n": "007"}\n'
    types = {"From": "string", "CODE": "string", "day": "string", "n": "int"}
    assert rows(edges_of(spark, tmp_path, text, name, types=types)) == [("1", "2", "1.50", "2026-01-31", 7)]
    with pytest.raises(GraphDataError, match=r"does not fit 'code', which is bigint"):
        edges_of(spark, tmp_path, text, name, types=["code=long"])
    with pytest.raises(UsageError, match="types names 'cod', but the columns are"):
        edges_of(spark, tmp_path, text, name, types={"cod": "string"})
    with pytest.raises(UsageError, match="must be such as string"):
        edges_of(spark, tmp_path, text, name, types={"code": "int) FROM t"})


NAMES = {
    "cp1251": "Иван Пётр Москва",
    "gbk": "张三 李四 北京 王五",
    "shift_jis": "山田 佐藤 さくら タナカ",
    "cp949": "김철수 이영희 박민수 서울 부산",
    "cp1250": "Łukasz Wałęsa Łódź",
    "cp1252": "François Hélène Renée Müller",
}


@pytest.mark.parametrize("code_page", NAMES)
def test_a_code_page_is_detected(code_page):
    text = "src,dst\n" + "".join(f"{name},bob\n" for name in NAMES[code_page].split())
    assert text.encode(code_page).decode(detect_encoding(text.encode(code_page))) == text


def test_a_code_page_that_shows_only_far_into_a_file_is_asked_for(tmp_path):
    data = ("src,dst\n" + "ann,bob\n" * 40_000 + "Иван,Пётр\n").encode("cp1251")
    with pytest.raises(GraphDataError, match="this is not utf-8; name the right one with encoding="):
        parsed(tmp_path, data)
    assert parsed(tmp_path, data, encoding="cp1251")[-1] == {"src": "Иван", "dst": "Пётр"}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("payee,payer\nbob,ann\n", {}, {"dst": "bob", "src": "ann"}),
        ("n,To Account,From Account\n1,b,a\n", {}, {"n": 1, "dst": "b", "src": "a"}),
        ("start,end,receiver_id,sender_id\n1,2,b,a\n", {}, {"start": 1, "end": 2, "dst": "b", "src": "a"}),
        (
            "Account,Account,n\na,b,1\n",
            {"src": "Account", "dst": "Account.1"},
            {"Account": "a", "Account.1": "b", "n": 1},
        ),
        ("Account,Account,n\na,b,1\n", {"columns": "src,dst,n"}, {"src": "a", "dst": "b", "n": 1}),
        ("payer,payee,source\na,b,web\n", {}, {"src": "a", "dst": "b", "source": "web"}),
        (",0,1\n0,5,6\n", {}, {"_c0": 0, "src": 5, "dst": 6}),
        ("1\t2 1 100\n", {}, {"src": 1, "dst": 2, "_c2": 1, "_c3": 100}),
        ("1 2\t7\n", {}, {"src": 1, "dst": 2, "_c2": 7}),
        ("New York\tLos Angeles\t1\n", {}, {"src": "New York", "dst": "Los Angeles", "_c2": 1}),
    ],
)
def test_headers_and_separators(tmp_path, text, options, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("error", StwigWarning)
        assert parsed(tmp_path, text, **options) == [expected]


def test_a_first_row_with_a_missing_value_is_no_header(tmp_path):
    assert len(parsed(tmp_path, "a,b,NA\nc,d,1\n", columns="src,dst,n")) == 2


def test_two_kinds_of_separator_are_asked_about(tmp_path):
    with pytest.raises(GraphDataError, match="two kinds of separator"):
        parsed(tmp_path, "1,2 1 100\n2,3 1 105\n")
