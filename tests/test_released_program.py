"""The first promise: a program written against a release keeps working."""

from pathlib import Path

import pytest

from tests.released import program


@pytest.mark.slow
def test_it_prints_what_218220f_printed(spark, tmp_path):
    printed = Path(program.__file__).with_name("218220f.txt").read_text()
    assert program.output(spark, tmp_path).splitlines() == printed.splitlines()
