"""The route that each query gets from its statistics. `STWIG_UPDATE_GOLDEN=1` writes the files anew."""

import os
from pathlib import Path

import pytest

from tests.support.golden import with_routes

FILES = sorted(Path(__file__).with_name("golden").glob("*.txt"))


@pytest.mark.parametrize("file", FILES, ids=[file.stem for file in FILES])
def test_each_query_gets_the_route_in_its_golden_file(file):
    found = with_routes(file.read_text())
    if os.environ.get("STWIG_UPDATE_GOLDEN"):
        file.write_text(found)
    assert found == file.read_text()
