"""Expressions have Cypher's meaning, most of all where Spark's differs, and what is not supported is refused."""

import math
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pytest
from pyspark.sql import Row

from stwig_spark import Graph, Pattern, PatternError, limits
from stwig_spark.errors import StwigWarning, UsageError
from stwig_spark.planner.question import Question
from tests.support import plans
from tests.support.graphs import graph_on_driver, setting, table

NAN = "0.0 / 0.0"
MEANINGS = {
    "numbers": {
        "7 / 2": 3,
        "-7 / two": -3,
        "-7 % two": -1,
        "7 / 2.0": 3.5,
        "2147483647 + two": 2147483649,
        "-2 ^ 2": 4.0,
        "1 / (half - half)": math.inf,
        "-1 / 0.0": -math.inf,
        f"[{NAN} = {NAN}, {NAN} <> {NAN}, 1 < {NAN}, half <= half * ({NAN}), null < {NAN}]": [
            False,
            True,
            False,
            False,
            None,
        ],
        "0x1F + 0o17": 46,
        "1 < two < 3": True,
        "[round(2.5), round(-2.5), round(1.255, 2), ceil(1.2), floor(-half), floor(1e300)]": [
            3.0,
            -2.0,
            1.26,
            2.0,
            -1.0,
            1e300,
        ],
        "[sign(-half), abs(-two), toInteger(2.9), toInteger('2.9'), toInteger('x')]": [-1, 2, 2, 2, None],
        "[log(0), sqrt(4), toFloat('1e2')]": [-math.inf, 2.0, 100.0],
        "CASE WHEN two > 1 THEN 7 ELSE 0.5 END / 2": 3.0,
        "money * 0.1 + 1": Decimal("2.025"),
        "reduce(sum = 0, x IN [money, money] | sum + x)": Decimal("20.5"),
    },
    "text": {
        "'a' + two + 1.5": "a21.5",
        "[toUpper('é'), trim(' \\ta\\n'), reverse('ab'), left('abc', two), right('abc', 5)]": [
            "É",
            "a",
            "ba",
            "ab",
            "abc",
        ],
        "[substring('abcd', 1), substring('abcd', 1, two), replace('a.a', '.', '$1')]": ["bcd", "bc", "a$1a"],
        "split('a.b|c..', '.')": ["a", "b|c", "", ""],
        "['ab' STARTS WITH 'a', 'ab' ENDS WITH '%', 'ab' CONTAINS '', 1 CONTAINS 'a']": [True, False, True, None],
        "['ab' =~ 'a', 'AB' =~ '(?i)a|ab']": [False, True],
        "'${spark.app.name} \\' \\u00e9 \\\\'": "${spark.app.name} ' é \\",
        "[toString(two), toString(true), toString(1.0)]": ["2", "true", "1.0"],
        "[toBoolean('TRUE'), toBoolean('y')]": [True, None],
    },
    "logic and lists": {
        "[null AND false, null OR true, true XOR null, NOT null IS NULL]": [False, True, None, False],
        "[1 = 'a', 1 < 'a', null = null, 1 = 1.0]": [False, None, None, True],
        "[[1, null] = [1, null], [1, null] = [2, null], [1] = [1, 2], [1, 2] < [1, 2, 0]]": [None, False, False, True],
        "[1 IN [2, null], null IN [], two IN ['a', 2.0], [1] IN [[1], 2]]": [None, False, True, True],
        "[{a: 1} = {a: 1.0}, {a: 1} = {b: 1}, {a: null} = {a: null}]": [True, False, None],
        "[list[0], list[-1], list[3], list[two - 3], head([]), last(list), size(list)]": [1, 3, None, 3, None, 3, 3],
        "[list[1..], list[..-1], list[two..1], tail(list), list + 4, 0 + list]": [
            [2, 3],
            [1, 2],
            [],
            [2, 3],
            [1, 2, 3, 4],
            [0, 1, 2, 3],
        ],
        "[range(1, 0), range(5, 1, -two), range(0, 0)]": [[], [5, 3, 1], [0]],
        "[x IN list WHERE x > 1 | [y IN list WHERE y < x | x * y]]": [[2], [3, 6]],
        "[all(x IN [] WHERE false), any(x IN [null, 1] WHERE x = 2), none(x IN list WHERE x > 3)]": [True, None, True],
        "[single(x IN [2, null] WHERE x = 2), single(x IN [2, 2, null] WHERE x = 2)]": [None, False],
        "reduce(all = [], x IN list | [x] + all)": [3, 2, 1],
        "reduce(sum = 0, x IN list | sum + x * half)": 3.0,
        "[x IN [1, 'a', 2.5, [1]] | toStringOrNull(x)]": ["1", "a", "2.5", None],
        "CASE two WHEN 1 THEN 'one' WHEN 2 THEN 'two' END": "two",
        "[coalesce(null, two), nullIf(two, 2), {a: two}.a, {a: 1}.A, {a: 1}['a']]": [2, None, 2, None, 1],
        "{b: keys({a: null}), c: size(null)}": Row(b=["a"], c=None),
    },
    "times": {
        "date('2026-01-31') + duration({months: 1, hours: 25})": date(2026, 3, 1),
        "date('2026-03-01') - duration({days: two})": date(2026, 2, 27),
        "date({year: 2026, month: two})": date(2026, 2, 1),
        "toString(datetime('2026-01-31T23:30+01:00') + duration('PT1.5H'))": "2026-02-01T01:00+01:00",
        "toString(localdatetime({year: 2026, hour: two, millisecond: 5}))": "2026-01-01T02:00:00.005",
        "[x IN [datetime({epochMillis: 86400001})] | [x.day, x.dayOfWeek, x.millisecond, x.epochSeconds]]": [
            [2, 5, 1, 86400]
        ],
        "date.truncate('month', datetime('2026-05-17T10:00'))": date(2026, 5, 1),
        "duration({days: 1, minutes: 90}) * two - duration('PT1H')": timedelta(days=2, hours=2),
        "[x IN [duration.between(date('2026-01-15'), date('2026-03-17'))] | [x.months, x.days, x.hours]]": [[2, 2, 0]],
        "duration.inSeconds(datetime('2026-01-01'), datetime('2026-01-03T01:00')).hours": 49,
        "duration.inDays(date('2026-01-01'), date('2026-03-01')).days": 59,
        "[duration('PT24H') = duration('P1D'), date('2026-01-01') < date()]": [False, True],
    },
}


@pytest.fixture(scope="module")
def graph(spark):
    vertices = table(
        spark,
        [(1, 2, 0.5, Decimal("10.25"), [1, 2, 3])],
        "id int, two int, half double, money decimal(6, 2), list array<int>",
    )
    with graph_on_driver(vertices, table(spark, [], "src int, dst int")) as made:
        yield made


def values_of(graph, expressions, **params):
    """The variables are columns, so that nothing is worked out before Spark sees it."""
    start = "MATCH (v) WITH v.two AS two, v.half AS half, v.money AS money, v.list AS list RETURN "
    return graph.query(
        start + ", ".join(f"{expression} AS c{at}" for at, expression in enumerate(expressions)), params
    ).first()


@pytest.mark.portable
@pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
@pytest.mark.parametrize("topic", MEANINGS)
def test_meanings(graph, topic):
    found = dict(zip(MEANINGS[topic], values_of(graph, MEANINGS[topic])))
    assert found == MEANINGS[topic]
    assert [type(value) for value in found.values()] == [type(value) for value in MEANINGS[topic].values()]


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_an_integer_divided_by_zero_is_an_error_in_any_session(spark, graph, ansi):
    with setting(spark, "spark.sql.ansi.enabled", ansi):
        assert values_of(graph, ["list[9]", "toInteger('x')", "1 / (half - half)"]) == (None, None, math.inf)
        with pytest.raises(Exception, match="division by zero"):
            values_of(graph, ["1 / (two - 2)"])


@pytest.mark.portable
def test_values_that_are_neo4j_s(graph):
    """Each text comes from a list, so that it is no constant."""
    expected = {
        ("datetime(s).hour", "2026-01-05T23:30:00-05:00"): 23,
        ("datetime(s).hour", "2026-01-05 23:30:00"): 23,
        ("toString(date(datetime(s) + duration('P1M')))", "2026-01-31T23:30-05:00"): "2026-02-28",
        ("toString(datetime.truncate('DAY', datetime(s)))", "20260105T233000+0530"): "2026-01-05T00:00+05:30",
        ("date(s)", "202601"): date(2026, 1, 1),
        ("date(s)", "20260105"): date(2026, 1, 5),
        ("date(s) = date('20260105')", "2026-01-05"): True,
        ("[toInteger(s), toIntegerOrNull(s)]", "30d"): [None, None],
        ("toInteger(s)", "9007199254740993.5"): 2**53 + 1,
        ("toIntegerOrNull(toFloat(s))", "1e30"): 2**63 - 1,
        ("[round(toFloat(s), 0), round(toFloat(s) / 10, 1)]", "-2.5"): [-2.0, -0.3],
        ("[replace(s, '', '-'), replace('', '', s), replace(s, left(s, 0), '$')]", "abc"): [
            "-a-b-c-",
            "abc",
            "$a$b$c$",
        ],
        ("datetime(s).epochseconds + duration({DAYS: 2}).Days", "1970-01-01T00:01Z"): 62,
        ("datetime({epochseconds: size(s)}).SECOND", "abc"): 3,
    }
    for (expression, text), value in expected.items():
        assert graph.query(f"UNWIND [$text] AS s RETURN {expression}", {"text": text}).collect() == [(value,)], (
            expression
        )
    with pytest.raises(Exception, match="2026005 is not a date"):
        graph.query("UNWIND ['2026005'] AS s RETURN date(s)").collect()
    with pytest.raises(PatternError, match="time zones may differ"):
        graph.query("UNWIND ['2026-01-05T23:30-05:00'] AS s WITH max(datetime(s)) AS last RETURN last.hour")


@pytest.mark.portable
def test_a_list_keeps_the_order_of_what_was_unwound(spark):
    with graph_on_driver(None, table(spark, [(9, 2), (2, 7), (7, 1)], "src long, dst long")) as graph:
        for text, row in {
            "UNWIND [2, 1, 2] AS x RETURN collect(x), count(DISTINCT x)": ([2, 1, 2], 2),
            "UNWIND [3, 1, 2, 1] AS x RETURN collect(DISTINCT x), count(DISTINCT -x)": ([3, 1, 2], 3),
            "UNWIND [7, 9, 2] AS x MATCH (a {id: x})-->(b) RETURN collect(b.id)": ([1, 2, 7],),
            "UNWIND [2, 1] AS x UNWIND [x * 10, x] AS y RETURN collect(y), count(DISTINCT x)": ([20, 2, 10, 1], 2),
            "MATCH p = ()-[*3]->() UNWIND nodes(p) AS v RETURN collect(v.id), count(DISTINCT v)": ([9, 2, 7, 1], 4),
        }.items():
            assert graph.query(text).collect() == [row], text


@pytest.mark.portable
def test_arithmetic_on_decimals_is_exact_or_as_precise_as_a_float(spark):
    edge = (
        1,
        2,
        Decimal("0.0000004"),
        Decimal(1),
        Decimal("1.1"),
        Decimal("1e-18"),
        Decimal("0.01"),
        Decimal(3 * 10**7),
    )
    wide = ", ".join(f"{name} decimal(38, 18)" for name in ("amount", "price", "rate", "wei"))
    edges = table(spark, [edge], f"src long, dst long, {wide}, cent decimal(10, 2), large decimal(10, 2)")
    expected = {
        "t.amount * t.price": 4e-7,
        "t.amount / t.price": 4e-7,
        "t.amount * t.src": 4e-7,
        "0.9 * t.rate = 0.99": True,
        "t.cent / t.large": 0.01 / 3e7,
        "t.cent * t.cent / 100": Decimal("0.000001"),
        "t.wei + t.price": Decimal("1.000000000000000001"),
        "sum(t.amount) * sum(t.price)": 4e-7,
    }
    with graph_on_driver(None, edges) as graph:
        found = graph.query("MATCH ()-[t]->() RETURN " + ", ".join(expected)).first()
        assert dict(zip(expected, found)) == expected
        assert graph.query("MATCH ()-[t]->() WHERE t.amount * t.price > 0 RETURN count(*)").collect() == [(1,)]


@pytest.mark.portable
@pytest.mark.parametrize("ansi", ["true", "false"])
def test_an_overflow_is_an_error_in_any_session(spark, ansi):
    large = 5 * 10**18
    edges = table(spark, [(1, 2, large, 1), (2, 3, large, 2)], "src long, dst long, n long, ts long")
    with setting(spark, "spark.sql.ansi.enabled", ansi), graph_on_driver(None, edges) as graph:
        for text in (
            f"UNWIND [{large}, {large}] AS n RETURN sum(n)",
            "MATCH ()-[t]->() RETURN sum(t.n)",
            "MATCH ()-[t]->() RETURN sum(t.n - 1)",
            "MATCH ()-[s]->()-[t]->() RETURN s.n + t.n",
            "MATCH ()-[t]->() WHERE -t.n * 2 > 0 RETURN t",
        ):
            with pytest.raises(Exception, match=r"(?i)overflow|out_of_range"):
                graph.query(text).collect()
        assert graph.query("MATCH ()-[t]->() RETURN sum(t.ts), sum(t.n - t.n), sum(null)").collect() == [(3, 0, 0)]
        plan = graph.explain("MATCH ()-[s]->()-[t]->() WHERE s.ts < t.ts <= s.ts + 5 RETURN count(*)")
        assert "window" in str(plan)


def test_id_is_the_id_unless_a_column_has_that_name(spark):
    edges, roles = table(spark, [(1, 2), (1, 3)], "src long, dst long"), ("account_no", "src", "dst", "label", "label")
    text = "MATCH (a {id: 1})-[t]->(b) RETURN b.id, endNode(t).id, count(*) ORDER BY b.id"
    with graph_on_driver(None, edges, *roles) as graph:
        assert graph.query(text).collect() == [(2, 2, 1), (3, 3, 1)]
    with graph_on_driver(table(spark, [(1, 1), (2, 7), (3, 7)], "account_no long, id long"), edges, *roles) as graph:
        assert graph.query(text).collect() == [(7, 7, 2)]


def test_the_ends_of_the_calendar_are_parameters_too(graph):
    assert values_of(graph, ["$first < datetime() < $last"], first=datetime.min, last=datetime.max) == (True,)


def test_a_regular_expression_is_checked_before_the_search(graph):
    with pytest.raises(PatternError, match=r"column 32: '\[' is not a valid regular expression"):
        graph.query("MATCH (a) WHERE toString(1) =~ '[' RETURN a")
    assert values_of(graph, [r"'é' =~ '\\p{L}++'"]) == (True,)


def test_hours_are_exact_and_days_follow_the_calendar(spark, graph):
    with setting(spark, "spark.sql.session.timeZone", "Europe/Amsterdam"):
        sums = [f"toString(datetime('2026-03-28T12:00') + duration('{length}'))" for length in ("PT24H", "P1D")]
        assert values_of(graph, sums) == ("2026-03-29T13:00+02:00", "2026-03-29T12:00+02:00")


@pytest.mark.portable
def test_parameters_are_values(graph):
    moment = datetime(2026, 1, 2, 3, 4, 5, 6)
    given = ["'); DROP TABLE x; -- ` \" \\ ${a} $b {c}\n", -(2**63), 1e-300, Decimal("-0.10"), None, True, [1, None]]
    given += [date(2026, 1, 2), moment, timedelta(days=-1, seconds=5), [["é"], []]]
    assert (
        list(values_of(graph, [f"${at}" for at in range(len(given))], **dict(zip(map(str, range(99)), given)))) == given
    )
    others = {
        "a b": {"it's": np.int32(3)},
        "ids": np.array([1, 2]),
        "at": moment.replace(tzinfo=timezone(timedelta(hours=1))),
    }
    assert values_of(graph, ["$`a b`.`it's`", "two IN $ids", "$at.hour"], **others) == (3, True, 2)


def test_names_stay_text_and_keep_their_letter_case(spark):
    names = ["it's `x`", "a.b", "select"]
    vertices = table(spark, [(1, "L'`", 5, 6, 7)], "id int, label string, a int, b int, c int").toDF(
        "id", "label", *names
    )
    with graph_on_driver(vertices, table(spark, [], "src int, dst int")) as graph:
        text = "MATCH (a:`L'```), (A) WHERE a.`it's ``x``` = 5 WITH a AS `from`, A, 1 AS `'`"
        found = graph.query(text + " RETURN `from`.`a.b` AS `${x}`, A.select AS X, `'` AS x, sum(A.`a.b`)")
        assert (found.columns, found.collect()) == (["${x}", "X", "x", "sum(A.`a.b`)"], [(6, 7, 1, 6)])
        with pytest.warns(StwigWarning, match="no vertex has the property 'Select'; the nearest are 'select'"):
            assert graph.query("MATCH (a) RETURN a.Select").collect() == [(None,)]
        with pytest.warns(StwigWarning, match="compares an integer with a string"):
            assert graph.query("MATCH (a) WHERE a.id = '1' RETURN a").collect() == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("MATCH (a) ^SET a.w = 1 RETURN a", "SET is not supported"),
        ("^CREATE (a)", "CREATE is not supported"),
        ("MATCH (a)^->(b) RETURN a", "an edge has two dashes"),
        ("MATCH (a)^<-(b) RETURN a", "an edge has two dashes"),
        ("MATCH (a) WHERE a.w ^BETWEEN 1 AND 2 RETURN a", "Cypher has no BETWEEN"),
        ("MATCH (a) WHERE (a.label ^NOT LIKE 'x%') RETURN a", "Cypher has no LIKE"),
        ("MATCH (a) ^DETACH DELETE a", "DETACH DELETE is not supported"),
        ("^CALL db.labels()", "CALL is not supported"),
        ("MATCH (a) RETURN ^apoc.text.join(a)", "the function 'apoc.text.join' is not supported"),
        ("RETURN ^toUper('a')", "the nearest are 'toupper'"),
        ("RETURN ^size(1, 2)", r"size\(\) takes 1 argument, not 2"),
        ("RETURN ^toUpper(1)", "takes a string, not an integer"),
        ("MATCH (a) WHERE ^a.w RETURN a", "a condition takes a boolean"),
        ("MATCH (a) RETURN ^$x", "the parameter 'x' is missing"),
        ("MATCH (a) RETURN ^A", "'A' is not defined"),
        ("MATCH (a) WITH ^a.w RETURN 1", "needs a name"),
        ("MATCH (a) RETURN ^a.w + count(*)", "ambiguous"),
        ("MATCH (a) RETURN sum(^count(*))", "an aggregate is not allowed here"),
        ("MATCH (a) RETURN a.w AS x, ^1 AS x", "two columns are named 'x'"),
        ("MATCH (a) WHERE (a)-->(^b) RETURN a", "use EXISTS"),
        ("MATCH (a) RETURN size(^(a)-->())", "COUNT"),
        ("MATCH (a) RETURN [x IN [a] WHERE ^(x)-->()]", "not for each item of a list"),
        ("MATCH (a)-[t]->(b) WHERE ^prev(t).w > 1 RETURN a", "reads another step"),
        ("MATCH (c) WITH c MATCH p = shortestPath((a)-[t*]->(b)) WHERE ^size(t) > c.w RETURN p", "shortest path"),
        ("MATCH (a:^!X) RETURN a", "among labels is not supported"),
        ("^RETURN [1, 'a']", "several types"),
        ("^RETURN duration({months: 1})", "may have months"),
        ("RETURN ^date('2026-13-01')", "is not a date"),
        ("UNWIND [datetime(), datetime('2026-01-01T00:00+01')] AS x RETURN ^x.hour", "time zones may differ"),
        ("RETURN ^9223372036854775808", "does not fit in 64 bits"),
        ("RETURN ^'open", "never closed"),
        ("MATCH (a)^", "expected MATCH, OPTIONAL MATCH, UNWIND, WITH or RETURN"),
        ("^(a)-->(b)", "goes to `match`"),
        ("RETURN 1 ^RETURN 2", "expected the end"),
        ("RETURN " + "(" * 32 + "^" + "(" * 999 + "1" + ")" * 1031, "nested 32 deep"),
        ("RETURN ^1" + " + 1" * 101, "may chain 100 operators"),
        ("WITH 1 AS a " * 128 + "^RETURN a", "may have 128 clauses"),
    ],
    ids=lambda text: text[:40],
)
def test_a_refusal_names_its_cause_with_a_caret_and_needs_no_graph(text, cause):
    with pytest.raises(PatternError, match=f"^line 1, column {text.index('^') + 1}: .*{cause}"):
        Question.of_query(text.replace("^", ""), plans.schema())


def test_mistakes_in_the_call_are_found_before_the_build(spark):
    with Graph(None, table(spark, [(1, 2)], "src int, dst int")) as graph:
        for call, error, cause in [
            (
                lambda: graph.match("// all\nmatch (a) return a"),
                PatternError,
                "line 2, column 1: .* give it to `query`",
            ),
            (lambda: graph.find("MATCH (a) RETURN a"), PatternError, "give it to `query`"),
            (lambda: graph.query(Pattern.parse("(a)")), PatternError, "a query is text"),
            (lambda: graph.query("RETURN 1" + " " * limits.PATTERN_CHARACTERS), PatternError, "100,000 characters"),
            (lambda: graph.query("RETURN $a", {"a": object()}), PatternError, "cannot be object"),
            (lambda: graph.query("RETURN 1", [1]), UsageError, "params must map"),
            (lambda: graph.query("RETURN 1", strategy="fast"), UsageError, "strategy must be"),
        ]:
            with pytest.raises(error, match=cause):
                call()
        assert not graph._state.is_built


@pytest.mark.portable
@pytest.mark.parametrize("session_zone", ["UTC", "America/New_York"])
def test_a_zone_that_the_query_names_holds_whatever_the_session_has(spark, graph, session_zone):
    meanings = {
        "[late.day, late.hour, late.epochSeconds]": [31, 23, 1769920200],
        "toString(date(late))": "2026-01-31",
        "toString(late + duration('P1M'))": "2026-02-28T23:30-05:00",
        "toString(datetime.truncate('day', late))": "2026-01-31T00:00-05:00",
        "toString(datetime({datetime: late, timezone: '+0930'}))": "2026-02-01T14:00+09:30",
        "datetime({datetime: localdatetime('2026-01-01T09:00'), timezone: 'Asia/Tokyo'}).epochSeconds": 1767225600,
        "[(eve + duration('P1D')).hour, (eve + duration('PT24H')).hour]": [12, 13],
        "duration.inSeconds(eve, localdatetime('2026-03-29T12:00')).hours": 23,
        "[x IN [duration.between(eve, eve + duration('PT23H'))] | [x.days, x.seconds]]": [[1, 0]],
        "toString(localdatetime.truncate('millisecond', localdatetime('2026-03-08T02:30:01.98765')))": (
            "2026-03-08T02:30:01.987"
        ),
        "toString(date.truncate('week', late))": "2026-01-26",
        "[x IN [duration.between(date('2025-12-30'), late)] | [x.months, x.days, x.minutes]]": [[1, 1, 1410]],
        "duration.inDays(localdatetime('2026-01-03T00:01'), date('2026-01-01')).days": -2,
        # These clocks show a time that New York skips.
        "[x IN [datetime('2026-03-08T02:30Z')] | [toString(x), toString(datetime.truncate('hour', x))]]": [
            ["2026-03-08T02:30Z", "2026-03-08T02:00Z"]
        ],
    }
    text = f"""WITH datetime('2026-01-31T23:30-05:00') AS late,
                    datetime({{year: 2026, month: 3, day: 28, hour: 12, timezone: 'Europe/Paris'}}) AS eve
               RETURN {", ".join(f"{meaning} AS c{at}" for at, meaning in enumerate(meanings))}"""
    with setting(spark, "spark.sql.session.timeZone", session_zone):
        assert dict(zip(meanings, graph.query(text).first())) == meanings
