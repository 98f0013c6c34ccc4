"""Which format a source has, by its files' names or else by their first bytes. One that is not read is named."""

from __future__ import annotations

import re

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.sources.files.delimited import sample_of
from stwig_spark.sources.files.files import File, Files
from stwig_spark.sources.files.options import DOCUMENTS, ReadOptions
from stwig_spark.sources.files.tables import Sample

_SUFFIXES = {
    **{f".{name}": name for name in ("parquet", "orc", "graph", "graphml", "gexf", "gml", "adjlist")},
    **dict.fromkeys((".xlsx", ".xlsm"), "excel"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "json"),
}
_MARKS = {b"PAR1": "parquet", b"ORC": "orc", b"PK\x03\x04": "excel"}
_COMMENTS = r"(?:\s*[#%][^\n]*\n)*\s*"
_BEGINNINGS = {
    r"\s*(\{|\[\s*[{\[\]])": "json",
    r"(?s)\s*(?=<).*?<(\w+:)?gexf\b": "gexf",
    r"(?s)\s*(?=<).*?<(\w+:)?graphml\b": "graphml",
    r"(t( .*)?\s+)v \d+ \S": "graph",
    rf"(?i){_COMMENTS}\*(network|vertices)\b": "pajek",
    rf"{_COMMENTS}(?:(?:Creator|Version)\s[^\n]*\n\s*)*graph\s*\[": "gml",
    r"#[^\n]*\n# GMT \w{3} \w{3} ": "adjlist",
    r"(?:[^\n]*\n)*?[^\s,;|]+ [^\s,;|]+ \{'": "edgelist",
}
_UNREAD_SUFFIXES = {
    **dict.fromkeys((".xls", ".xlsb"), "an Excel workbook of another kind than .xlsx"),
    **dict.fromkeys((".pkl", ".pickle", ".gpickle"), "a Python pickle"),
    **dict.fromkeys((".ttl", ".nt", ".nq", ".rdf", ".owl"), "RDF"),
    **dict.fromkeys((".g6", ".s6"), "graph6 or sparse6"),
    **dict.fromkeys((".tar", ".tgz", ".zip"), "a zip or tar archive"),
    ".ods": "an OpenDocument spreadsheet",
    ".gephi": "a Gephi project",
    ".npz": "a NumPy archive",
    ".metis": "a METIS graph",
    ".cypher": "a Cypher script",
}
_PACKED_MARKS = {
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    b"7z\xbc\xaf": "a 7-Zip archive",
}
_UNREAD_MARKS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind (.xls)",
    b"Obj\x01": "Avro",
    b"ARROW1": "Arrow or Feather",
    b"SQLite format": "an SQLite database",
    b"\x89HDF": "HDF5",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB ": "a MATLAB file",
    b"%PDF": "a PDF document",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    **_PACKED_MARKS,
}
_PACKED = {_UNREAD_SUFFIXES[".zip"], *_PACKED_MARKS.values()}
_UNREAD_BEGINNINGS = {
    r'(?is)(?:\s*(?://|#)[^\n]*\n|\s*/\*.*?\*/)*\s*(strict\s+)?(di)?graph\s*(\w+|"[^"\n]*")?\s*\{': "Graphviz DOT",
    r"(?i)\s*nodedef>": "GDF",
    r"(?i)\s*dl[\s,]+n\s*=": "UCINET DL",
    r"\s*\(tlp ": "Tulip TLP",
    r"(?i)\s*\*(node|tie) data": "Netdraw VNA",
    r"\s*LEDA\.GRAPH": "LEDA",
    r">>(graph|sparse)6<<": "graph6 or sparse6",
    r"(?:c(?: [^\n]*)?\n)*p \w+ \d+ \d+\s": "DIMACS",
    r"\s*(@prefix |<https?://[^>]*> <)": "RDF",
    r"\s*(:begin|BEGIN\s|CREATE (\(|CONSTRAINT|INDEX|RANGE)|UNWIND \[)": "a Cypher script",
    r"(?i)\s*<(\?xml|!doctype|html)": "XML or HTML of another kind than GraphML and GEXF",
}


def unread(path: str, what: str) -> GraphDataError:
    remedy = "unpack it first" if what in _PACKED else "export it as CSV, Parquet or GraphML"
    return GraphDataError(f"{path} is {what}, which is not read; {remedy}")


def _by_content(file: File, sample: Sample) -> str:
    text = sample.text[:20_000].lstrip("\ufeff")
    if found := next((name for start, name in _BEGINNINGS.items() if re.match(start, text)), None):
        return found
    if found := next((name for start, name in _UNREAD_BEGINNINGS.items() if re.match(start, text)), None):
        raise unread(file.path, found)
    return "csv"


def _by_bytes(files: Files, file: File) -> str | None:
    head = files.head(file, 512)
    if file.suffix in _UNREAD_SUFFIXES:
        raise unread(file.path, _UNREAD_SUFFIXES[file.suffix])
    if head[257:262] == b"ustar" and b"\0" in head:
        raise unread(file.path, _UNREAD_SUFFIXES[".tar"])
    if found := next((name for mark, name in _UNREAD_MARKS.items() if head.startswith(mark)), None):
        raise unread(file.path, found)
    found = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    return None if found == "orc" and b"\0" not in head else found


def format_of(
    files: Files, path: str, found: list[File], options: ReadOptions, code_page: str | None
) -> tuple[str, Sample | None]:
    """With a sample of the first file, if the executors are to read it as text."""
    by_format = {_SUFFIXES.get(file.suffix, "csv"): file.name for file in reversed(found)}
    if len(by_format) > 1 and options.format is None:
        raise GraphDataError(
            f"{path} mixes {listing(sorted(by_format))} files, such as {listing(sorted(by_format.values()))}; "
            f"name the ones to read, as in {path}/*.csv"
        )
    kind = options.format or _SUFFIXES.get(found[0].suffix) or _by_bytes(files, found[0])
    if kind in ("parquet", "orc", "excel", *DOCUMENTS):
        return kind, None
    if kind == "json" and len(found) == 1 and is_one_document(files.head(found[0])):
        return "json document", None
    sample = sample_of(files, found[0], options, code_page)
    kind = kind or _by_content(found[0], sample)
    is_document = kind == "json" and len(found) == 1 and is_one_document(sample.text.encode())
    return "json document" if is_document else kind, sample


def is_one_document(head: bytes) -> bool:
    """And not JSON Lines, nor one row of them.

    >>> [is_one_document(own) for own in (b'{"a": [1]}\\n{"a": [2]}', b'{"a": 1}', b'{"a": {"0": 1}}')]
    [False, False, True]
    """
    first, _, rest = head.lstrip(b"\xef\xbb\xbf \t\r\n").replace(b"\r", b"\n").partition(b"\n")
    if re.search(rb"[}\]]\s*$", first) and re.match(rb"\s*[{\[]", rest):
        return False
    telling = rb'"(nodes|elements|columns|schema)"\s*:\s*[\[{]|^\{\s*"[^"]*"\s*:\s*(\{\s*"\d*"|\[|\{"\w+":)'
    # Spark itself reads an array of objects that is on one line.
    is_for_spark = re.match(rb"\[\s*\{", first) and not rest.strip()
    return (first[:1] == b"[" and not is_for_spark) or first.strip() == b"{" or bool(re.search(telling, first))
