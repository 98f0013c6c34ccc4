"""Money that goes round four accounts within three days, and loses under 10% at each step."""

import tempfile
from itertools import pairwise

from stwig_spark import Graph
from stwig_spark.cli import main as stwig
from stwig_spark.cli.session import spark_session

RING = "(a)-[s]->(b)-[t]->(c)-[u]->(d)-[v]->(a)"
STEPS = [f"{s}.ts < {t}.ts AND {t}.amount BETWEEN 0.9 * {s}.amount AND {s}.amount" for s, t in pairwise("stuv")]
WHERE = " AND ".join([*STEPS, "v.ts <= s.ts + INTERVAL 3 DAYS"])

with spark_session() as spark, tempfile.TemporaryDirectory() as bank:
    stwig(["generate", "payments", bank, "--payments", "300000"])
    with Graph.read(spark, f"{bank}/payments", f"{bank}/accounts", lazy=True) as graph:
        print(__doc__)
        found = graph.match(RING, where=WHERE)
        found.selectExpr("a", "s.ts AS left", "s.amount AS sent", "v.ts AS back", "v.amount AS returned").show()
        print(graph.explain(RING, where=WHERE, analyze=True))
