"""The text of a definition, and what a graph's tables allow a pattern. No Spark is needed."""

import pytest

from stwig_spark import Pattern, PatternError, limits
from stwig_spark.language.definition_grammar import is_definition, parse_definition
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Options
from stwig_spark.planner.drafts import bound_to_tables
from stwig_spark.planner.filters import distinct_filters
from stwig_spark.planner.possible_tables import with_tables
from stwig_spark.planner.question import Question
from tests.support.plans import BANK

SMALL = "CREATE PROPERTY GRAPH g VERTEX TABLES (a KEY (id)) EDGE TABLES (e SOURCE KEY (s) REFERENCES a {})"
WHOLE = SMALL.format("DESTINATION KEY (d) REFERENCES a")


@pytest.mark.parametrize(
    ("text", "at", "problem"),
    [
        ("CREATE GRAPH g", "GRAPH", "PROPERTY"),
        (SMALL.format("LABEL x"), "LABEL", "DESTINATION"),
        (
            SMALL.format("DESTINATION KEY (d) REFERENCES aa"),
            "aa",
            "no table of vertices is named 'aa'; the nearest are 'a'",
        ),
        (WHOLE.replace(" KEY (id)", ""), "a)", "needs KEY"),
        (WHOLE.replace("(id)", "(id), b AS A KEY (id)"), "b AS", "two tables are named 'A'"),
        (WHOLE.replace("(id)", "(id) PROPERTIES (x + 1)"), ")) EDGE", "expected AS"),
        (WHOLE.replace("(id)", "(id) DYNAMIC LABEL (kind)"), "DYNAMIC", "from row to row"),
        (f"{WHOLE}; DROP TABLE a", "DROP", "the end of the definition"),
    ],
)
def test_a_mistake_gets_a_caret(text, at, problem):
    with pytest.raises(PatternError, match=problem) as raised:
        parse_definition(text)
    *_, line, caret = str(raised.value).splitlines()
    assert line[caret.index("^") :].startswith(at)


def test_names_stay_text():
    (table,) = parse_definition(
        """CREATE PROPERTY GRAPH g VERTEX TABLES (db.`it's ``x`` ; --` KEY ("a""b") LABEL `<b>')`)"""
    ).vertices
    assert (table.origin.text, table.key[0].text, table.labels) == ("db.`it's ``x`` ; --`", 'a"b', ("<b>')",))


def test_a_definition_has_limits():
    tables = ", ".join(f"t{at} KEY (id)" for at in range(limits.TABLES + 1))
    with pytest.raises(PatternError, match=f"{limits.TABLES} tables"):
        parse_definition(f"CREATE PROPERTY GRAPH g VERTEX TABLES ({tables})")
    with pytest.raises(PatternError, match="a definition may have"):
        parse_definition(WHOLE + " " * limits.PATTERN_CHARACTERS)


def test_text_is_told_from_a_path():
    assert is_definition(f"/* ours */ {WHOLE.lower()}")
    assert not is_definition("create.sql")


@pytest.mark.parametrize(
    ("pattern", "tables"),
    [
        ("(a)-[:PAID]-(b)<-[:HOLDS]-(c)", ["account", "account", "customer"]),
        ("(a)-->(b)-->(c)", ["customer account", "account", "account"]),
        ("(a)--(b:Customer)", ["account", "customer"]),
        ("(a)-[*2..]->(b)", ["customer account", "account"]),
        ("(a:Customer)-[*0..1]->(b)", ["customer", "customer account"]),
    ],
)
def test_a_vertex_s_tables_follow_from_its_neighbours(pattern, tables):
    vertices = with_tables(Pattern.parse(pattern), BANK).vertices
    assert [" ".join(BANK.vertex_tables[at].name for at in sorted(vertex.tables)) for vertex in vertices] == tables


@pytest.mark.parametrize(
    ("pattern", "where", "problem"),
    [
        ("(a:Acount)", "true", "no table of vertices has the label 'Acount'; the nearest are 'Account'"),
        ("(a)-[:Account]->(b)", "true", "it is a label of vertices"),
        ("(a:Account)-[:HOLDS]->(c:Customer)", "true", r"the nearest is \(:Customer\)-\[:HOLDS\]->\(:Account\)"),
        ("(a:Customer)-[:PAID]->(b)", "true", r"the nearest is \(:Account\)-\[:PAID\]->\(:Account\)"),
        ("(a)-[:HOLDS*2..3]->(b)", "true", "cannot follow itself|no table allows"),
        ("(a)-[:PAID]->(b)", "a.risk > 1", "no Account has the property 'risk'.*'customer' has it"),
        ("(a:Account {balanse: 1})", "true", "the nearest are 'balance'"),
    ],
)
def test_what_no_table_allows_is_refused_with_the_nearest_form(pattern, where, problem):
    with pytest.raises(PatternError, match=problem):
        distinct_filters(bound_to_tables(Question.of(bind.match, pattern, Options(where=where)), BANK))
    with pytest.raises(PatternError, match=problem):
        bound_to_tables(Question.of_query(f"MATCH {pattern} WHERE {where} RETURN a", BANK, None), BANK)
