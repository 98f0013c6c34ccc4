"""openCypher's own scenarios. `STWIG_TCK` may name a folder with more of the kit."""

import os
import re
from functools import cache
from pathlib import Path

import pytest
from pyspark.sql.pandas.types import from_arrow_schema

from stwig_spark import PatternError
from stwig_spark.storage.tables.local import local_table
from tests.support.graphs import graph_on_driver
from tests.support.published import DATA
from tests.support.tck.results import comparable, of_spark, parsed
from tests.support.tck.scenarios import scenarios_in
from tests.support.tck.setups import STRUCTURE, Setup, TwoTypes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")]
FEATURES = sorted(Path(os.environ.get("STWIG_TCK", DATA / "tck")).rglob("*.feature"))
SCENARIOS = [scenario for path in FEATURES for scenario in scenarios_in(path)]

WRITES = {"Match8[2]"}  # in the query under test
TWO_TYPES = {"Match4[4]"} | {f"{name}Where5[{number}]" for name in ("Match", "With") for number in range(1, 5)}
# A column has one type. These return lists, strings and numbers in one, and are refused.
SEVERAL_TYPES = {"Aggregation2[11]", "Aggregation2[12]"} | {f"ReturnOrderBy1[{number}]" for number in range(9, 13)}
# Where a column has both integers and floats, it is of floats: 5.0 for 5.
AS_FLOATS = {"Aggregation2[5]"}

CAUSES = {
    "AmbiguousAggregationExpression": "ambiguous",
    "DifferentColumnsInUnion": "must have the same columns",
    "InvalidAggregation": "an aggregate is not allowed here",
    "InvalidArgumentType": "takes an integer, not|has properties, not",
    "InvalidClauseComposition": "cannot be mixed|SET is not supported",
    "InvalidParameterUse": "a parameter cannot stand for",
    "InvalidRelationshipPattern": "a length (begins|is written)",
    "NegativeIntegerArgument": "cannot be negative",
    "NonConstantExpression": "takes a constant",
    "NumberOutOfRange": "must be between 0.0 and 1.0",
    "RelationshipUniquenessViolation": "never the same edge",
    "UndefinedVariable": "is not defined",
    "VariableAlreadyBound": "is already bound",
    "VariableTypeConflict": "so it cannot stand for",
}


def tables(setups):
    setup = Setup()
    for text in setups:
        setup.run(text)
    return setup.tables()


@pytest.fixture(scope="module")
def graph_of(spark):
    graphs = []

    @cache
    def made(setups):
        frames = (local_table(spark, table.to_batches(), from_arrow_schema(table.schema)) for table in tables(setups))
        graphs.append(graph_on_driver(*frames, *STRUCTURE))
        return graphs[-1]

    yield made
    for graph in graphs:
        graph.close()


def answer(graph_of, scenario):
    return collected(graph_of(tuple(scenario.setups)), scenario.query, tuple(scenario.parameters.items()))


@cache
def collected(graph, query, parameters):
    found = graph.query(query, {name: parsed(text) for name, text in parameters})
    return found.columns, found.collect()


def named(scenarios):
    return pytest.mark.parametrize("scenario", scenarios, ids=[scenario.name for scenario in scenarios])


def check_rows(graph_of, scenario, as_floats=False):
    columns, rows = answer(graph_of, scenario)
    expected = [[parsed(cell) for cell in row] for row in scenario.rows]
    expected = [list(map(float, row)) for row in expected] if as_floats else expected
    ours, theirs = (
        [[comparable(value, scenario.ignores_list_order) for value in row] for row in side]
        for side in ([of_spark(list(row)) for row in rows], expected)
    )
    assert columns == scenario.columns
    assert (ours == theirs) if scenario.is_ordered else (sorted(ours) == sorted(theirs))


@named(
    [
        scenario
        for scenario in SCENARIOS
        if not scenario.error and scenario.name not in WRITES | TWO_TYPES | SEVERAL_TYPES
    ]
)
def test_the_rows_are_the_expected_ones(graph_of, scenario):
    check_rows(graph_of, scenario, as_floats=scenario.name in AS_FLOATS)


@named([scenario for scenario in SCENARIOS if scenario.error])
def test_an_error_is_refused_for_its_own_cause(graph_of, scenario):
    with pytest.raises(Exception, match=CAUSES[scenario.error]) as raised:
        answer(graph_of, scenario)
    is_found_by_spark = scenario.name == "Aggregation6[5]"  # the percentile is in the data
    assert is_found_by_spark or (raised.type is PatternError and re.search(r"\n +\^$", str(raised.value)))


@named([scenario for scenario in SCENARIOS if scenario.name in WRITES | TWO_TYPES | SEVERAL_TYPES])
def test_what_is_left_out_has_its_reason(graph_of, scenario):
    reason = "only reads the graph" if scenario.name in WRITES else "several types"
    with pytest.raises(TwoTypes) if scenario.name in TWO_TYPES else pytest.raises(PatternError, match=reason):
        answer(graph_of, scenario)


def test_nineteen_in_twenty_pass(data, graph_of):
    """By running them all, with no allowance for a float in an integer's place."""
    counted = [scenario for scenario in SCENARIOS if not scenario.error and scenario.name not in WRITES | TWO_TYPES]
    failed = set()
    for scenario in counted:
        try:
            check_rows(graph_of, scenario)
        except (AssertionError, PatternError):
            failed.add(scenario.name)
    assert failed == SEVERAL_TYPES | AS_FLOATS
    assert len(failed) <= 0.05 * len(counted)
