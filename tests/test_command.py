"""The `stwig` command: its flags, what goes to which stream, and its exit status."""

import inspect
import json
import os
import subprocess
import sys

import pytest
import typer.main

import stwig_spark
from stwig_spark import Graph, Pattern, PatternError
from stwig_spark.cli import task
from stwig_spark.cli.commands import app
from stwig_spark.settings import KEYWORDS
from tests.support.graphs import rows, table

COMMAND = [sys.executable, "-m", "stwig_spark"]


@pytest.fixture(scope="module")
def edges(spark):
    found = [("=1+1", "[red]b\x1b[2J", 1), ("[red]b\x1b[2J", "c,d", 2), ("c,d", "-5", 3)]
    table(spark, found, "src string, dst string, time int").createOrReplaceTempView("command_edges")
    return "command_edges"


@pytest.mark.portable
def test_a_pipe_gets_csv_that_a_spreadsheet_takes_as_text_unless_raw(stwig, edges):
    status, text, _ = stwig(
        "match", edges, "(a)-[*3]->(b)-[e]-(a)", "--mode", "homomorphic", "--undirected", "--limit", 0
    )
    assert (status, text) == (0, "a,b,e.src,e.dst,e.time\n")
    assert stwig("match", edges, "(a)-[*3]->(b)")[1] == "a,b\n'=1+1,-5\n"
    assert stwig("match", edges, "(a)-[*2]->(b)", "--seeds", "a==1+1", "--raw")[1] == 'a,b\n=1+1,"c,d"\n'


def test_a_terminal_gets_a_table_whose_text_cannot_steer_it(stwig, edges, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    text = stwig("match", edges, "(a)")[1]
    assert r"[red]b\x1b[2J" in text
    assert "\x1b[2J" not in text


def test_output_is_never_overwritten_unless_asked(spark, stwig, edges, tmp_path):
    for name in ("rows.csv", "rows"):
        arguments = ("match", edges, "(a)-[*2]->(b)", "--output", tmp_path / name)
        assert stwig(*arguments)[:2] == (0, "")
        status, _, said = stwig(*arguments)
        assert (status, "--overwrite" in said) == (2, True)
    assert stwig(*arguments, "--overwrite", "--limit", 1)[0] == 0
    assert spark.read.parquet(str(tmp_path / "rows")).count() == 1
    assert len((tmp_path / "rows.csv").read_text().splitlines()) == 3
    assert stwig("match", edges, "(a)", "--output", tmp_path, "--overwrite")[0] == 2


def test_explain_prints_json(stwig, edges):
    plan = json.loads(stwig("explain", edges, "(a)-->(b)-->(c)-->(d)", "--analyze", "--json", "--strategy", "stwig")[1])
    assert (plan["rows"], plan["strategy"], list(plan["load_bytes"])) == (
        1,
        "stwig",
        ["no_pruning", "theorem_4", "refined"],
    )
    assert {"seconds", "bindings", "results", "bytes_sent"} <= plan["supersteps"][0].keys()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("absent.csv", "(a)"), "there is no file, folder or table 'absent.csv'"),
        (("command_edges", "(a"), "line 1, column 3"),
        (("command_edges", "queries/absent.txt"), "there is no pattern file"),
        (("command_edges", "(a)", "--src", "payer"), "no column 'payer'"),
        (("command_edges", "(a)", "--task-memory", "lots"), "task_memory must be a size"),
        (("command_edges", "(a)", "--sideways"), "No such option"),
    ],
)
def test_bad_input_exits_with_2_and_no_stack_trace(stwig, edges, arguments, message):
    status, text, said = stwig("match", *arguments)
    assert (status, text) == (2, "")
    assert message in said
    assert "Traceback" not in said


def test_the_wheel_task_returns_or_raises_and_leaves_spark_running(spark, edges, capfd):
    task(["match", edges, "(a)", "--count"])
    assert capfd.readouterr().out == "4\n"
    with pytest.raises(PatternError):
        task(["match", edges, "(a"])
    assert spark.range(3).count() == 3


@pytest.mark.slow
def test_generated_graphs_are_seeded_and_their_queries_match(spark, stwig, tmp_path):
    for name in "ab":
        assert stwig("generate", "rmat", tmp_path / name, "--vertices", 100, "--edges", 400, "--labels", 3)[0] == 0
    assert rows(spark.read.parquet(f"{tmp_path}/a/edges")) == rows(spark.read.parquet(f"{tmp_path}/b/edges"))
    graph = (tmp_path / "a" / "edges", "--vertices", tmp_path / "a" / "vertices")
    query = stwig("generate", "queries", *graph, "--count", 1, "--size", 4)[1].strip()
    assert stwig("match", graph[0], query, *graph[1:], "--count", "--limit", 1)[1] == "1\n"


@pytest.mark.slow
@pytest.mark.thorough
def test_on_its_own_it_starts_a_quiet_spark_and_a_closed_pipe_ends_quietly(tmp_path):
    (tmp_path / "edges.csv").write_text("".join(f"{n},{n + 1}\n" for n in range(50_000)))
    with subprocess.Popen(
        [*COMMAND, "match", "edges.csv", "(a)-->(b)"], cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        assert process.stdout.readline() == b"a,b\n"
        process.stdout.close()
        said = process.stderr.read().decode()
    assert (process.returncode, len(said.splitlines())) == (0, 1), said
    assert [path.name for path in tmp_path.iterdir()] == ["edges.csv"]


def test_a_missing_java_is_said_in_one_line(tmp_path):
    environment = {"PATH": str(tmp_path), "HOME": os.environ.get("HOME", "")}
    done = subprocess.run([*COMMAND, "match", "edges.csv", "(a)"], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n"), "needs Java" in done.stderr) == (1, 1, True)


def test_every_flag_has_help_and_every_keyword_has_a_flag():
    commands = [typer.main.get_command(app)]
    for command in commands:
        commands += getattr(command, "commands", {}).values()
        assert command.help
        assert [parameter.name for parameter in command.params if not parameter.help] == []
    keywords = {*inspect.signature(Graph.match).parameters, *inspect.signature(Graph).parameters, *KEYWORDS}
    flags = {parameter.name for parameter in commands[0].commands["match"].params}
    assert keywords - flags == {"self", "pattern", "edges", "settings"}


def test_every_public_name_has_a_docstring():
    public = [getattr(stwig_spark, name) for name in stwig_spark.__all__]
    public += [getattr(kind, name) for kind in (Graph, Pattern) for name in vars(kind) if name[0] != "_"]
    assert [item for item in public if not item.__doc__] == []
