"""`python -m tests.released.record COMMIT` runs the program on that commit, and keeps what it printed."""

import inspect
import re
import sys
import tempfile
from pathlib import Path

from tests.support.releases import checkout, start_python

HERE = Path(__file__).parent


def unused_surface():
    """What the imported release offers and the program's text does not mention."""
    import typer

    from stwig_spark import Graph, Pattern
    from stwig_spark.cli.commands import app
    from stwig_spark.settings import KEYWORDS, spark_name

    text = (HERE / "program.py").read_text()
    wanted = [rf'"{name}":|\b{name}=' for name in KEYWORDS] + [spark_name(name).split(".")[-1] for name in KEYWORDS]
    for owner in (Graph, Pattern):
        for name, member in inspect.getmembers(owner, lambda found: callable(found) or isinstance(found, property)):
            if (name == "__init__" and owner is Graph) or name[0] != "_":
                parameters = inspect.signature(member).parameters.values() if callable(member) else ()
                named = [
                    parameter.name
                    for parameter in parameters
                    if parameter.kind == parameter.POSITIONAL_OR_KEYWORD and parameter.name != "self"
                ]
                wanted += ([] if name == "__init__" else [rf"\.{name}\b"]) + [rf'"{name}":|\b{name}=' for name in named]
    commands = [typer.main.get_command(app)]
    for command in commands:
        commands += getattr(command, "commands", {}).values()
        wanted += [rf'[ "]{name}[ "]' for name in getattr(command, "commands", ())]
        flags = [flag for option in command.params for flag in (*option.opts, *option.secondary_opts) if flag[0] == "-"]
        wanted += [rf'{flag}[ "]' for flag in flags]
    return sorted({pattern for pattern in wanted if not re.search(pattern, text)})


def record(commit):
    from tests.released import program
    from tests.support import sparks

    if unused := unused_surface():
        raise SystemExit(f"the program does not use {unused}")
    with sparks.classic() as spark, tempfile.TemporaryDirectory() as folder:
        (HERE / f"{commit}.txt").write_text(program.output(spark, folder))


if __name__ == "__main__":
    with checkout(sys.argv[1]) as package:
        script = "import sys; from tests.released.record import record; record(sys.argv[1])"
        sys.exit(start_python(package, "-c", script, sys.argv[1]).wait())
