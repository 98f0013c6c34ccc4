"""One module per kind of work. Each has `run(sheet)`, and is run in a process of its own."""

SUITES = (
    "payments", "routes", "bank", "scans", "dense", "labelled", "properties", "cycles", "published", "copies",
    "tight", "indexes", "sizes", "huge", "released",
)  # fmt: skip
ONLY_BY_NAME = ("huge", "released")  # the docs have no figure of theirs
QUICK = ("payments", "dense", "labelled", "properties")
PUBLIC_GRAPHS = {  # the folders that a suite needs; the others generate their data
    "routes": ("cnr-2000",),
    "dense": ("snap",),
    "properties": ("snap", "lsqb", "amlsim"),
    "cycles": ("temporal",),
    "published": ("hprd", "yeast", "wordnet"),
    "tight": ("snap", "cnr-2000"),
    "released": ("snap", "lsqb", "amlsim", "temporal", "hprd", "yeast", "wordnet"),
}
