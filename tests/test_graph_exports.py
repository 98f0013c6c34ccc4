"""What other graph tools write gives the graph that they meant."""

import json

import networkx as nx
import pandas as pd
import pytest

from stwig_spark import Graph, GraphDataError
from stwig_spark.errors import StwigWarning
from tests.support.exports import edges_of, graph_of, parsed, tables, written
from tests.support.graphs import rows

pytestmark = pytest.mark.slow
TRIANGLE = "(a)-->(b)-->(c)-->(a)"
WEIGHTED = [("x", "y", 1.5), ("y", "z", 2.5), ("z", "x", 3.5)]


def as_json(convert):
    return lambda graph, path: path.write_text(json.dumps(convert(graph), indent=1))


WRITERS = {
    "g.gexf": nx.write_gexf,
    "g.gml": nx.write_gml,
    "g.net": nx.write_pajek,
    "g.graphml": nx.write_graphml,
    "g.edgelist": nx.write_edgelist,
    "lines.txt": nx.write_multiline_adjlist,
    "links.json": as_json(nx.node_link_data),
    "lists.json": as_json(nx.adjacency_data),
    "cytoscape.json": as_json(nx.cytoscape_data),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.portable] * ("gml" in name)) for name in WRITERS]
)
def test_what_networkx_writes(spark, tmp_path, name):
    says_direction = not name.endswith(("edgelist", "txt"))
    graph = nx.MultiGraph() if says_direction else nx.MultiDiGraph()
    graph.add_weighted_edges_from([*WEIGHTED, WEIGHTED[0]])
    WRITERS[name](graph, tmp_path / name)
    vertices, edges, schema = tables(spark, tmp_path / name)
    found = [(*sorted(row[:2]), row[2]) for row in edges.select("src", "dst", "weight").collect()]
    assert sorted(found) == sorted((*sorted(edge[:2]), edge[2]) for edge in [*WEIGHTED, WEIGHTED[0]])
    assert (rows(vertices.select("id")), schema.directed) == ([("x",), ("y",), ("z",)], not says_direction)


@pytest.mark.parametrize("orient", ["columns", "records", "split", "index", "table", "values"])
def test_what_pandas_writes_as_json(spark, tmp_path, orient):
    text = pd.DataFrame(WEIGHTED, columns=["source", "target", "w"]).to_json(orient=orient)
    assert rows(edges_of(spark, tmp_path, text, "edges.json").drop("index")) == WEIGHTED


GEXF = """<gexf xmlns="http://gexf.net/1.3"><graph defaultedgetype="directed">
<attributes class="node"><attribute id="0" title="risk" type="float"><default>0.5</default></attribute></attributes>
<nodes><node id="1" label="A"><attvalues><attvalue for="0" value="0.9"/></attvalues></node><node id="2"/></nodes>
<edges><edge source="1" target="2" weight="2"/><edge source="1" target="2" weight="3"/></edges></graph></gexf>"""


@pytest.mark.parametrize(
    ("text", "vertices", "edges", "directed"),
    [
        (GEXF, [(1, 0.9, "A"), (2, 0.5, None)], [(1, 2, 2.0), (1, 2, 3.0)], True),
        ('graph [ node [ id 0 label "a" ] edge [ id 7 source 0 target 0 ] ]', [("a", "a")], [("a", "a", 7)], False),
        ("*Vertices 3\n*Arcs\n*Edgeslist\n1 2 3\n", [(1,), (2,), (3,)], [(1, 2), (1, 3)], False),
        ('*Vertices 2\n1 "a b"\n2 "a b"\n*Matrix\n0 2\n0 0\n', [(1, "a b"), (2, "a b")], [(1, 2, 2.0)], True),
        ("#me\n# GMT Sat Jan 31 10:00:00 2026\n# \n1 2 3\n2\n3\n", [(1,), (2,), (3,)], [(1, 2), (1, 3)], True),
        (
            "%%MatrixMarket matrix coordinate real symmetric\n%\n3 3 1\n2 1 0.5\n",
            [(1,), (2,), (3,)],
            [(2, 1, 0.5)],
            False,
        ),
        (
            "%%MatrixMarket matrix coordinate integer general\n2 2 2\n1 2 7\n2 2 2\n",
            [(1,), (2,)],
            [(1, 2, 7), (2, 2, 2)],
            True,
        ),
        ("% sym unweighted\n% 1 2 2\n1\t2 \n", None, [(1, 2)], False),
        ("% asym positive\n1\t2 1 100\n", None, [(1, 2, 1, 100)], True),
        ("# Undirected graph: g.txt\n# Nodes: 2 Edges: 1\n# FromNodeId\tToNodeId\n1\t2\n", None, [(1, 2)], False),
        ("Source,Target,Type,Weight\n1,2,Undirected,1\n", None, [(1, 2, "Undirected", 1)], False),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_what_a_file_declares_is_honoured(spark, tmp_path, text, vertices, edges, directed):
    found = tables(spark, written(tmp_path, {"graph.txt": text}) / "graph.txt")
    assert (found[0] and rows(found[0]), rows(found[1]), found[2].directed) == (vertices, edges, directed)


@pytest.mark.parametrize("top", ["% bip unweighted\n", "%%MatrixMarket matrix coordinate pattern general\n2 3 3\n"])
def test_two_kinds_of_vertex_are_numbered_apart(spark, tmp_path, top):
    with graph_of(spark, written(tmp_path, {"out.x": top + "1 2\n2 3\n1 3\n"}) / "out.x") as graph:
        assert (graph.count("(a)--(b)--(c)--(a)"), graph.count("(a)-->(b)<--(c)")) == (0, 2)


def test_an_option_overrides_a_declaration_and_a_short_file_is_noticed(spark, tmp_path):
    path = written(tmp_path, {"out.x": "% sym unweighted\n% 9 2 2\n1 2\n"}) / "out.x"
    with pytest.warns(StwigWarning, match="declares 9 edges, but has only 1"):
        assert tables(spark, path, directed=True)[2].directed


PEOPLE = "k:ID,tags:string[],zip:string,:LABEL\np1,a;b,1000,Person;Director\np2,c,,Person\nc1,,,Company\n"
OWNS = ":START_ID,:END_ID,:TYPE\np1,c1,OWNS\np2,c1,OWNS\n"
NEO4J = {
    "flat": {"nodes.csv": PEOPLE, "rels.csv": OWNS},
    "a file for each label, with headers apart": {
        "people_header.csv": "k:ID,id:int,:LABEL,x:IGNORE\n",
        "people-part1.csv": "p1,1,Person;Director,x\n",
        "people-part2.csv": "p2,2,Person,x\n",
        "firms.csv": ":ID,:LABEL\nc1,Company\n",
        "rels.csv": OWNS,
    },
    "id spaces": {
        "a.csv": "id:ID(Person-ID),:LABEL\n1,Person;Director\n2,Person\n",
        "b.csv": "id:ID(Company),name\n1,z\n",
        "links.csv": ":START_ID(Person-ID),:END_ID(Company),:TYPE\n1,1,OWNS\n2,1,OWNS\n2,1,RUNS\n",
    },
    "GDS": {
        "graph_info.csv": "databaseName,nodeCount\nneo4j,3\n",
        "nodes_Director_Person_header.csv": ":ID,score:double\n",
        "nodes_Director_Person_0.csv": "0,1.0\n",
        "nodes_Person_header.csv": ":ID\n",
        "nodes_Person_0.csv": "1\n",
        "nodes_Company_header.csv": ":ID\n",
        "nodes_Company_0.csv": "2\n",
        "relationships_OWNS_header.csv": ":START_ID,:END_ID\n",
        "relationships_OWNS_0.csv": "0,2\n",
        "relationships_OWNS_1.csv": "1,2\n",
    },
    "APOC's CSV": {
        "all.csv": '"_id","_labels","name","_start","_end","_type","name"\n"0",":Director:Person","a",,,,\n'
        '"1",":Person","",,,,\n"2",":Company","z",,,,\n,,,"0","2","OWNS","x"\n,,,"1","2","OWNS",""\n'
    },
    "APOC's JSON": {
        "all.json": "\n".join(
            json.dumps(record)
            for record in (
                {"type": "node", "id": "0", "labels": ["Person", "Director"], "properties": {"id": 7}},
                {"type": "node", "id": "1", "labels": ["Person"]},
                {"type": "node", "id": "2", "labels": ["Company"]},
                *(
                    {"type": "relationship", "id": id, "label": "OWNS", "start": {"id": id}, "end": {"id": "2"}}
                    for id in "01"
                ),
            )
        )
    },
}


@pytest.mark.parametrize("form", NEO4J)
def test_what_neo4j_reads_and_writes(spark, tmp_path, form):
    with graph_of(spark, written(tmp_path, NEO4J[form])) as graph:
        assert graph.count("(:Person)-[:OWNS]->(:Company)") == 2
        assert graph.count("(:Director)-[:OWNS]->()") == 1


def test_neo4j_files_given_apart_keep_their_declared_types(spark, tmp_path):
    written(tmp_path, NEO4J["flat"])
    with Graph.read(spark, tmp_path / "rels.csv", tmp_path / "nodes.csv") as graph:
        assert rows(graph.vertices)[1] == ("p1", ["a", "b"], "1000", ["Person", "Director"])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g.dot", "digraph G {\n a -> b;\n}\n", "is Graphviz DOT, which is not read"),
        ("g.gdf", "nodedef>name VARCHAR\na\nedgedef>node1,node2\na,a\n", "is GDF"),
        ("g.col", "c a graph\np edge 2 1\ne 1 2\n", "is DIMACS"),
        ("g.xls", b"\xd0\xcf\x11\xe0\xa1\xb1", "an Excel workbook of another kind"),
        ("g.data", b"Obj\x01\x00\x00", "is Avro"),
        ("g.csv.zst", b"\x28\xb5\x2f\xfd\x00", "is packed with zstd, which is not read; unpack it first"),
        ("g.csv", ";A;B\nA;0;1\nB;1;0\n", "is an adjacency matrix"),
        ("g.mtx", "%%MatrixMarket matrix array real general\n1 1\n1\n", "a dense Matrix Market file"),
        ("g.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 5\n1 2 1\n", "declares 5 entries, but has 1"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_is_not_read_is_refused_by_its_name(tmp_path, name, content, message):
    with pytest.raises(GraphDataError, match=message):
        parsed(tmp_path, content, name)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g.net", "*Vertices 2\n*Arcs\n1 3\n", "is not Pajek that can be read.*'1 3': there are 2 vertices"),
        ("g.net", "*Vertices 2\n*Arcs\n1 2\n*Edges\n1 2\n", "mixes directed and undirected edges"),
        ("g.csv", "Source,Target,Type\n1,2,Directed\n1,2,Undirected\n", "mixes directed and undirected edges"),
        ("g.gml", "graph [ node [ id 1 ", "is not GML that can be read"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_graph_that_cannot_be_read_is_refused_with_the_cause(spark, tmp_path, name, content, message):
    with pytest.raises(GraphDataError, match=message):
        edges_of(spark, tmp_path, content, name)


@pytest.mark.parametrize(
    ("name", "pattern", "where", "expected"),
    [
        ("wei.csv", "(a)-[s]->(b)-[t]->(c)", "s.value < t.value", 1),
        ("float-ids.csv", TRIANGLE, None, 3),
        ("tab-and-spaces.txt", TRIANGLE, None, 3),
        ("symmetric.mtx", TRIANGLE, None, 6),
        ("bipartite.txt", "(a)--(b)--(c)--(a)", None, 0),
        ("neo4j-flat", "(:Person)-[:OWNS]->()", None, 2),
        ("neo4j-typed", "()-[:OWNS]->()", None, 1),
        ("triangle.net", TRIANGLE, None, 3),
    ],
)
def test_the_files_of_public_bug_reports(spark, data, name, pattern, where, expected):
    with graph_of(spark, data / "files" / name) as graph:
        assert graph.count(pattern, where=where) == expected
