import os

import pytest

from stwig_spark.kernels import compile_kernels
from tests.support import sparks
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
def near(monkeypatch):
    """A small graph would else be searched whole, and its logs would keep no tombstones."""
    from stwig_spark.scan.keyed import neighbourhoods, purge, scopes

    monkeypatch.setattr(scopes, "SMALL_ROWS", 0)
    monkeypatch.setattr(purge, "PURGED_AT_ONCE_ROWS", 0)
    monkeypatch.setattr(neighbourhoods, "_LEAST_FOR_A_TOUCH", 0)
    monkeypatch.setattr(neighbourhoods, "_MOST_SHARE", 10**6)
    monkeypatch.setattr(neighbourhoods, "_DENSE_SHARE", 0.05)
