"""A user's program against release 218220f. It uses every call, keyword, setting, command and flag that was offered.

What that release printed is in `218220f.txt`. Neither file may change, but for a wrong result that is corrected.
It prints nothing that the docs leave open: the order of rows, which rows a limit or `unique` picks, times, or plans.
"""

import io
import json
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import networkx
import openpyxl

import stwig_spark
from stwig_spark import Graph, GraphDataError, Pattern, PatternError, StwigError
from stwig_spark.cli import main

ACCOUNTS = [(1, "A", 0.9), (2, "A", 0.2), (3, "A", 0.5), (4, "B", 0.7), (5, "B", None), (6, None, 0.1)]
PAIRS = [(1, 2), (2, 3), (3, 1), (1, 2), (3, 4), (4, 1), (4, 5), (5, 3), (2, 1), (5, 5), (6, 4)]
PAYMENTS = [(src, dst, "PAID" if n % 4 else "LENT", 10 * (n + 1), n // 4) for n, (src, dst) in enumerate(PAIRS)]
RING, PATH = "(a)-->(b)-->(c)-->(a)", "(a)-[s]->(b)-[t]->(c)"
PLAN_KEYS = "details estimated_candidates estimated_rows head load_bytes partitions pattern plans reason runtime"
PLAN_KEYS += " strategy stwigs supersteps vertices where"


def show(what, value):
    if hasattr(value, "collect"):
        value = "\n  ".join([value.schema.simpleString(), *sorted(repr(tuple(row)) for row in value.collect())])
    print(f"{what}: {value}")


def refused(what, work):
    try:
        work()
    except (GraphDataError, PatternError, StwigError) as error:
        kinds = [kind.__name__ for kind in (GraphDataError, PatternError, ValueError) if isinstance(error, kind)]
        show(what, kinds)  # a message may change


def patterns(folder):
    show(
        "exports",
        sorted(set(stwig_spark.__all__) & {"Graph", "GraphDataError", "Pattern", "PatternError", "StwigError"}),
    )
    pattern = Pattern.parse(text="(a:A|B {risk: 0.9})<-[p:PAID*1..2]-(b)--(), !(a)-->(b)")
    show(
        "pattern",
        [str(pattern), repr(pattern), pattern == Pattern.parse(str(pattern)), "<svg" in pattern._repr_html_()],
    )
    (folder / "query.graph").write_text("t 2 1\nv 0 A\nv 1 B\ne 0 1\n")
    show("read", Pattern.read(path=folder / "query.graph"))
    drawn = networkx.DiGraph([("x", "y", {"kind": "PAID"})])
    show("from_networkx", Pattern.from_networkx(graph=drawn, label="kind"))
    refused("a broken pattern", lambda: Pattern.parse("(a)-->"))


def questions(g):
    show(
        "match",
        g.match(pattern=PATH, where="s.amount < t.amount AND b.risk > 0.3 AND a.account + b.account + c.account > 7"),
    )
    show("attributes", g.match("(a:B)-[:PAID]->(b {risk: 0.5})", attributes=True))
    show("lengths", g.match("(a)-[p*1..2]->(b:B)", seeds={"a": [3]}))
    show("by position", g.match(RING, "induced", None, "auto", False, None, None, False, None))
    show("unique", sorted(sorted(row) for row in g.match("(a)--(b)--(c)--(a)", unique=True).collect()))
    show("new_edges", g.match(RING, new_edges="day = 1"))
    show("limit", [g.match(PATH, limit=3).count(), g.match(PATH, limit=2**31).count()])
    show(
        "modes", [g.count("(a)-->(b)-->(c), !(a)-->(c)", mode=mode) for mode in ("injective", "induced", "homomorphic")]
    )
    show("count", [g.count(pattern=PATH, limit=limit) for limit in (0, 2, 10**7 + 1, 2**70)])
    show("count by position", g.count(RING, "injective", 5, "auto", True))
    show("seeds", g.count(PATH, seeds={"a": g.vertices.where("risk > 0.4").select("account")}))
    show("count_by", g.count_by(pattern="(a)--(b)--(c)--(a)", name="a", unique=True))
    show("count_by, lengths", g.count_by("(a)-[*1..2]->(b)", "b", attributes=True, where="a.risk * b.risk < 0.4"))
    show("find", g.find(motif="(a)-[e]->(b); (b)-[]->(c); !(c)-[]->(a)").select("a.account", "e.amount", "c.account"))
    show("find, lengths", g.find("(a)-[*1..2]-(b)").groupBy("_hop", "_direction").count())
    drawing = g.draw(pattern=RING, limit=2, mode="injective")
    show("draw", [repr(drawing), drawing.svg[:4], drawing._repr_html_() == drawing.svg])
    for strategy, analyze in (("auto", False), ("stwig", True)):
        report = g.explain(pattern=PATH, where="a.risk > 0.1 AND s.day <= t.day", strategy=strategy, analyze=analyze)
        plan = json.loads(json.dumps(report.to_dict()))
        stable = {key: plan.get(key) for key in ("pattern", "partitions", "strategy", "vertices", "where", "rows")}
        show("explain", [stable, [key for key in PLAN_KEYS.split() if key not in plan], PATH in str(report)])
    show("its STwigs", [plan["stwigs"], plan["head"], list(plan["load_bytes"]), "<svg" in report._repr_html_()])
    refused("a mode", lambda: g.match(RING, mode="any"))
    refused("a name", lambda: g.count(RING, where="z.risk > 1"))
    refused("a column", lambda: g.count(RING, where="a.age > 1"))
    refused("an index", lambda: g.count(RING, strategy="spath"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        show("a label", [g.count("(a:C)"), "'C'" in str(caught[-1].message)])


def graphs(spark, folder):
    accounts = spark.createDataFrame(ACCOUNTS, "account long, kind string, risk double")
    payments = spark.createDataFrame(PAYMENTS, "payer long, payee long, how string, amount int, day int")
    columns = {"id": "account", "src": "payer", "dst": "payee", "vertex_label": "kind", "edge_label": "how"}
    folders = {"work_dir": folder / "work", "local_dir": folder / "local"}
    settings = {
        "task_memory": "64m",
        "driver_memory": "1m",
        "psgl_distribution": "random",
        "psgl_alpha": 0.3,
        **folders,
    }
    with Graph(vertices=accounts, edges=payments, **columns, directed=True, partitions=2, **settings) as g:
        questions(g)
        show("graph", [repr(g), "PAID" in g._repr_html_()])
        with mock.patch.dict(sys.modules, graphframes=SimpleNamespace(GraphFrame=lambda *tables: tables)):
            show("to_graphframe", [table.columns for table in g.to_graphframe()])
        with g.with_index(kind="spath", radius=1) as one, one.with_index("summa") as both:
            ways = ("stwig", "replicated", "psgl", "spath", "summa")
            show("strategies", [both.count("(a:A)-->(b)-->(c)", strategy=way) for way in ways])
        with g.append(vertices=accounts.limit(0), edges=payments.where("amount = 10")) as more:
            more.save(path=folder / "saved", overwrite=False)
    loaded = Graph.load(spark=spark, path=folder / "saved", task_memory="32m")
    show("vertices", loaded.vertices)
    show("edges", loaded.edges)
    loaded.close()
    refused("closed", lambda: loaded.count(RING))

    typed = {"Account": accounts.drop("kind")}, {("Account", "paid", "Account"): payments}
    with Graph.from_tables(
        vertices=typed[0], edges=typed[1], id="account", src="payer", dst="payee", directed=False
    ) as g:
        show("from_tables", g.match("(a)-[:paid]->(b)", seeds={"a": [("Account", 6)]}))
    names = {
        "partitions": "3",
        "taskMemory": "48m",
        "driverMemory": "0",
        "psglDistribution": "roulette",
        "psglAlpha": "1",
    }
    names |= {"workDir": str(folder / "work"), "localDir": str(folder / "local")}
    for name, value in names.items():
        spark.conf.set(f"spark.stwig.{name}", value)
    try:
        g = Graph.from_graphframe(graphframe=SimpleNamespace(vertices=accounts, edges=payments), **columns)
    finally:
        for name in names:
            spark.conf.unset(f"spark.stwig.{name}")
    with g:
        show("from_graphframe", [repr(g), g.count(RING), repr(g)])


def files(spark, folder):
    lines = [f"{src};{dst};{how};{amount},5;0{day + 1}/02/2026" for src, dst, how, amount, day in PAYMENTS]
    (folder / "edges.txt").write_text("\n".join(["Payments", *lines]), encoding="cp1252")
    lines = [f"{number}|{kind or ''}" for number, kind, _ in ACCOUNTS]
    (folder / "vertices.txt").write_text("\n".join(["Accounts", "of today", *lines]), encoding="utf-16")
    book = openpyxl.Workbook()
    for name, rows in (("paid", [("src", "dst"), *PAIRS]), ("held", [("id",), *(row[:1] for row in ACCOUNTS)])):
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    sheets = {"sheet": "paid", "vertex_sheet": "held"}
    with Graph.read(spark=spark, edges=folder / "book.xlsx", vertices=folder / "book.xlsx", **sheets) as g:
        show("Excel", g.count(RING))


def stwig(folder, line, *more, printed=sorted):
    """`line` is split at its spaces, and `@/` in a word stands for the folder."""
    arguments = [word.replace("@/", f"{folder}/") for word in (*line.split(), *more)]
    # The command writes bytes.
    output, status = io.TextIOWrapper(io.BytesIO(), write_through=True), 0
    with redirect_stdout(output), redirect_stderr(io.StringIO()):
        try:
            main(arguments)
        except SystemExit as stop:
            status = stop.code or 0
    lines = output.buffer.getvalue().decode().splitlines()
    show(f"stwig {' '.join([line, *more])}", f"{status} {printed(lines)}")


def commands(spark, folder):
    edges = "--format csv --separator ; --no-header --columns payer,payee,how,amount,day --encoding cp1252"
    edges += " --skip-lines 1 --decimal , --date-order dmy --src payer --dst payee --edge-label how"
    vertices = "--vertices @/vertices.txt --vertex-format csv --vertex-separator bar --no-vertex-header --id account"
    vertices += " --vertex-columns account,kind --vertex-encoding utf-16 --vertex-skip-lines 2 --vertex-label kind"
    settings = "--partitions 2 --task-memory 64m --driver-memory 1m --work-dir @/work --local-dir @/local"
    settings += " --psgl-distribution random --psgl-alpha 0.2 --conf spark.sql.shuffle.partitions=2"
    stwig(folder, "--version", printed=len)
    stwig(folder, "match -h", printed=bool)
    stwig(folder, "--help", printed=bool)
    stwig(
        folder,
        f"build @/edges.txt @/store {edges} {vertices} {settings} --directed --overwrite --index spath --radius 1",
    )
    query = "--mode homomorphic --strategy spath --seeds a=1,2 --seed a=3 --attributes --limit 99 --raw"
    stwig(folder, f"match @/store (a)-[t]->(b) {query}", "--where", "t.amount > 15", "--new-edges", "day(day) < 3")
    stwig(folder, f"match @/store {RING} --unique --count-by a --output @/out --output-format json --overwrite")
    show("its output", spark.read.json(str(folder / "out")))
    stwig(folder, "match @/store (a)-[]->(b) --motif --count")
    stwig(folder, f"explain @/store {RING} --analyze --json", printed=lambda lines: json.loads(lines[0])["rows"])
    (folder / "more.csv").write_text("payer,payee,how,amount,day\n6,1,PAID,1.5,2026-02-09\n")
    stwig(folder, "append @/store @/more.csv --header")
    stwig(folder, "compact @/store --keep-hours 0")
    stwig(folder, "generate queries @/store --kind random --count 2 --size 3 --edge-count 3 --seed 1")
    sheets = "--vertices @/book.xlsx --sheet paid --vertex-sheet held --vertex-header --undirected"
    stwig(folder, f"match @/book.xlsx {RING} --count {sheets}")
    stwig(
        folder,
        "generate rmat @/rmat --vertices 8 --edges 5 --labels 2 --quadrants 0.4 0.2 0.2 0.2 --seed 3 --overwrite",
    )
    show("its edges", spark.read.parquet(str(folder / "rmat" / "edges")))
    stwig(folder, "match @/store (a)-->")


SCAN = """
store = "scan-store"
[source]
edges = "more.csv"
vertices = "accounts.csv"
new_by = "day"
id = "account"
src = "payer"
dst = "payee"
vertex_label = "kind"
edge_label = "how"
directed = true
when_rows_vanish = "keep"
read = { separator = "," }
[patterns.paid]
pattern = "(a:A)-[t:PAID]->(b)"
where = "t.amount > 1"
mode = "injective"
strategy = "auto"
unique = true
attributes = true
seeds = { a = [6] }
output = { path = "scanned", format = "parquet" }
[settings]
partitions = 1
"""


def scans(spark, folder):
    def summary(lines):
        return {
            key: json.loads(lines[0])[key] for key in ("new_edges", "late_edges", "new_vertices", "matches", "dry_run")
        }

    (folder / "accounts.csv").write_text("account,kind\n1,A\n6,A\n")
    (folder / "scan.toml").write_text(SCAN)
    stwig(folder, "scan @/scan.toml --dry-run --rebuild --accept-changes", printed=summary)
    stwig(folder, "scan @/scan.toml --conf spark.sql.shuffle.partitions=2", printed=summary)
    show("its output", spark.read.parquet(str(folder / "scanned")).drop("run_id"))


def output(spark, folder):
    with redirect_stdout(io.StringIO()) as printed:
        patterns(Path(folder))
        for part in (graphs, files, commands, scans):
            part(spark, Path(folder))
    return printed.getvalue()
