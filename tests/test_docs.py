"""The manual's examples run, and it names all that is public."""

import io
import pkgutil
import re
import runpy
import shlex
import shutil
from contextlib import redirect_stdout

import pytest

from stwig_spark.settings import KEYWORDS, spark_name
from tests.support.published import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?<!-->\n)^```(python|sh)\n(.*?)^```", re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_examples_run(spark, stwig, page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names, printed = {"spark": spark}, io.StringIO()
    for language, code in EXAMPLE.findall(page.read_text()):
        if language == "python":
            # The JVM keeps the working folder that it started in.
            with redirect_stdout(printed):
                exec(code.replace('"store"', repr(str(tmp_path / "store"))), names)
            continue
        for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
            if program == "stwig":
                placed = (tmp_path / word if word.endswith(("store", "bank")) else word for word in arguments[2:])
                first = tmp_path / arguments[1] if arguments[1].endswith("store") else arguments[1]
                status, _, said = stwig(arguments[0], first, *placed)
                assert status == 0, said
    for shown in re.findall(r"<!-- prints -->\n```text\n(.*?)\n```", page.read_text(), re.S):
        assert shown in printed.getvalue()
    if page.name == "architecture.md":
        shown = re.findall(r"<!-- the \w+ -->\n```text\n(.*?)\n```", page.read_text(), re.S)
        assert shown == ["\n".join(names["plan"]["tree"]), *names["plan"]["searches"]]


@pytest.mark.slow
def test_the_worked_example_finds_the_planted_rings(spark):
    example = runpy.run_path(str(ROOT / "examples" / "fraud_rings.py"))
    assert example["main"](spark) == example["PLANTED"]


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        links = {(page.parent / link).resolve() for link in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text())}
        assert [link for link in links if not link.exists()] == []
        assert page != PAGES[0] or links >= set(PAGES[1:])


def test_the_architecture_names_functions_and_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    names = re.findall(r"`((?:\w+\.){2,}\w+)`", page)
    assert len(names) > 30
    assert all(pkgutil.resolve_name(f"stwig_spark.{name}") for name in names)
    assert [file for file in re.findall(r"`([\w/]+\.py)`", page) if not (ROOT / "stwig_spark" / file).exists()] == []


def test_every_setting_is_documented():
    page = (ROOT / "docs" / "settings.md").read_text()
    assert [name for name in KEYWORDS if f"| `{name}` | `{spark_name(name)}` |" not in page] == []
