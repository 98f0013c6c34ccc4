"""One module per kind of work. Each has `run(sheet)`, and is run in a process of its own."""

SUITES = (
    "payments", "building", "temporal", "command", "dense", "labelled", "properties", "published", "listing", "connect",
    "stores", "psgl", "indexes", "skewed", "large", "copies", "tight", "rings", "huge", "scaling", "sizes",
    "cycles", "shortest", "queries", "motifs", "laundering", "scans", "install", "released",
)  # fmt: skip
ONLY_BY_NAME = ("huge",)
QUICK = ("payments", "dense", "labelled", "properties")
SELF_CONTAINED = ("payments", "building", "command", "laundering", "scans")  # these need none of the public graphs
