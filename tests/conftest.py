import os
from contextlib import ExitStack
from dataclasses import replace

import pytest

from stwig_spark import settings
from stwig_spark.budget import Budget
from stwig_spark.execution import search
from stwig_spark.kernels import compile_kernels
from stwig_spark.planner.choice import choose, why_no_copy
from stwig_spark.planner.route import Placement
from tests.support import sparks
from tests.support.graphs import setting
from tests.support.published import DATA, ROOT


def pytest_addoption(parser):
    parser.addoption("--spark", choices=list(sparks.KINDS), default="classic", help="the kind of Spark to test on")


def pytest_sessionstart():
    compile_kernels()


@pytest.fixture(scope="session")
def spark_kind(request):
    return request.config.getoption("--spark")


@pytest.fixture(scope="session")
def spark(spark_kind):
    with sparks.KINDS[spark_kind]() as session:
        yield session


@pytest.fixture(scope="module")
def compiled(spark):
    """Spark compiles queries, as it does for users: for large data, and for what may exceed its compiler's limits."""
    with ExitStack() as stack:
        for name, value in sparks.COMPILED.items():
            stack.enter_context(setting(spark, name, value))
        yield


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        is_expected = os.environ.get("CI") == "true" and (ROOT.parent / "shared").exists()
        (pytest.fail if is_expected else pytest.skip)(f"{DATA} is missing; see STWIG_DATA in docs/development.md")
    return DATA


@pytest.fixture
def stwig(spark, capfd):
    """Runs the command in this process, on the tests' Spark. Gives its status, standard output and standard error."""
    from stwig_spark.cli import main

    def run(*arguments):
        capfd.readouterr()
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            return stop.code, *capfd.readouterr()
        return 0, *capfd.readouterr()

    return run


@pytest.fixture
def tuned(monkeypatch):
    """Sets thresholds for every graph and scan that is made from then on."""
    return lambda **thresholds: monkeypatch.setattr(settings, "TUNING", replace(settings.TUNING, **thresholds))


@pytest.fixture
def near(monkeypatch, tuned):
    """A small graph would else be searched whole, and its logs would keep no tombstones."""
    from stwig_spark.scan.keyed import purge

    monkeypatch.setattr(purge, "PURGED_AT_ONCE_ROWS", 0)
    tuned(small_log_rows=0, delta_edges=0, neighbourhood_share=10**6, dense_share=0.05)


@pytest.fixture
def never_small(monkeypatch):
    """A lazy graph's tiny tables then take the routes of large ones."""
    monkeypatch.setattr(Budget, "driver_table_files", 0)


@pytest.fixture
def always_copying(monkeypatch):
    """What `replicated` would broadcast, since it is small, it then copies to each host if it can."""

    def copying(query, sink, statistics, budget, *others):
        route = choose(query, sink, statistics, budget, *others)
        can_copy = route.placement is Placement.BROADCAST and not query.paths
        can_copy = can_copy and why_no_copy(statistics.estimates, budget) is None
        return replace(route, placement=Placement.HOST_COPY) if can_copy else route

    monkeypatch.setattr(search, "choose", copying)


@pytest.fixture
def searched(monkeypatch):
    """The source of each `Match` that is placed from now on."""
    sources, place = [], search.place
    monkeypatch.setattr(search, "place", lambda source, *more: sources.append(source) or place(source, *more))
    return sources
