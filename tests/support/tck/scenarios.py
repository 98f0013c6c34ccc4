"""The scenarios of openCypher's Technology Compatibility Kit, read from its Gherkin files."""

import re
import textwrap
from dataclasses import dataclass, field


@dataclass
class Scenario:
    name: str
    setups: list = field(default_factory=list)
    parameters: dict = field(default_factory=dict)  # as text
    query: str = ""
    columns: list = field(default_factory=list)
    rows: list = field(default_factory=list)  # as text
    is_ordered: bool = False
    ignores_list_order: bool = False
    error: str | None = None


def _table(text):
    lines = (line.strip() for line in text.splitlines() if line.strip().startswith("|"))
    escapes = {"n": "\n", "|": "|", "\\": "\\"}
    cells = (re.findall(r"((?:\\.|[^\\|])*)\|", line[1:]) for line in lines)
    return [[re.sub(r"\\([n|\\])", lambda found: escapes[found[1]], cell.strip()) for cell in row] for row in cells]


def _scenario(name, text):
    found = Scenario(name)
    for step in re.split(r"^\s*(?:Given|And|When|Then) ", text, flags=re.M)[1:]:
        heading, _, body = step.partition("\n")
        quoted = textwrap.dedent(body.split('"""')[1]).strip() if '"""' in body else None
        if heading.startswith("having executed"):
            found.setups.append(quoted)
        elif heading.startswith("parameters are"):
            found.parameters = dict(_table(body))
        elif heading.startswith("executing query"):
            found.query = quoted or heading.partition(":")[2]
        elif heading.startswith("the result should be"):
            found.columns, *found.rows = _table(body) or [[]]
            found.is_ordered, found.ignores_list_order = ", in order" in heading, "element order" in heading
        elif "should be raised" in heading:
            found.error = heading.split(":")[1].strip()
    return found


def scenarios_in(path):
    text, background = re.sub(r"^\s*[#@].*\n", "", path.read_text(), flags=re.M), ""
    for kind, body in re.findall(r"^\s*(Background|Scenario)(.*?)(?=^\s*Scenario|\Z)", text, re.M | re.S):
        if kind == "Background":
            background = body
            continue
        name = f"{path.stem}[{re.search(r'[0-9]+', body)[0]}]"
        steps, _, examples = body.partition("Examples:")
        names, *rows = _table(examples) or [[], []]
        for number, row in enumerate(rows, 1):
            filled = steps
            for key, value in zip(names, row):
                filled = filled.replace(f"<{key}>", value)
            yield _scenario(name + f".{number}" * bool(names), f"{background}\n{filled}")
