"""Every threshold that chooses between equally exact ways to answer, with its reason.

Those that follow from the memory settings are in `budget`. Tests and benchmarks move these; users do not.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The driver. An empty Spark job takes 0.1 to 0.2 s, and most of these are what that time would buy.
    small_bytes: int = 16 << 20  # fetching this much costs less than a job that would narrow it, or a copy
    driver_seconds: float = 0.5  # of searching, before what is left goes to Spark
    patience_for_groups: float = 3  # times that, since groups from the executors take a job and a shuffle more
    driver_rows: int = 100_000  # more take longer to make a DataFrame of than a job does
    one_task_rows: int = 20_000  # fewer repay neither a shuffle nor a broadcast
    few_starts: int = 16  # starts that may be in no row cost less than the job that would tell
    large_pattern: int = 6  # vertices; filtering by degree and trying orders, as the driver does, then pay
    walked_cycle_edges: int = 4  # with more and no window, Generic Join repays a build
    folded_ring_edges: int = 2_000_000  # a path search has its whole part on each host, as a join need not

    # Runtime filters.
    binding_keys: int = 2_000_000  # 16 MB through the driver; more travel as a Bloom filter, or are given up
    listed_seeds: int = 200  # more are joined to a table, and are not written into its scan's condition
    rare_share: float = 1 / 4  # of all vertices; the keys of a commoner kind narrow too little to be sent
    edges_per_bound_key: int = 256  # the keys that timeless edges leave are tested on the others if they are so few
    bloom_share: float = 0.8  # of the candidates; a Bloom filter that leaves more is not worth its superstep
    fuse_bytes: int = 1 << 20  # STwigs with fewer result bytes share one job
    refine_bytes: int = 4 << 20  # refining the load sets takes a job for each hop, and must be able to save this
    signature_share: float = 0.2  # of the candidates; if more pass SPath's test, exploration does as well alone
    hop_rows: int = 100_000  # fewer cost less to gather than one more pass over their table does
    hop_gain: float = 16  # an edge with so many times fewer rows than one beside it is read first, to narrow that
    named_hop_rows: int = 5_000  # so few come with their ids' text, in case those are few enough to be listed
    expansion_hops: int = 8  # each is a job, or a pass over a scan's log
    expansion_share: float = 1 / 8  # of all vertices; a wider neighbourhood has most of the edges

    # Joins.
    join_growth: float = 8  # times the edges; listing more rows in Spark takes longer than making neighbour lists

    # Slices.
    core_edges: int = 20_000  # among fewer, no hub is busy enough to repay marking a window's edges first
    marked_edges: int = 1_000_000  # with fewer, a second pass costs more than sending every column
    marking_gain: float = 2  # a second pass and a second search cost about as much as sending the keys once more
    rescan_cost: float = 0.25  # of reading a byte of a table again, against sending one
    shared_vertex_edges: int = 200_000  # smaller slices do not repay the job that gathers the vertices for them

    # Frontiers.
    frontier_sources: int = 512  # each is a bit in every message
    thin_frontier: float = 1 / 64  # of all vertices; a job that reaches fewer is not worth its shuffles

    # Scans.
    small_log_rows: int = 50_000  # searching them all takes fewer jobs than finding what lies near the changes
    dense_share: float = 1 / 500  # of a log; with so many changes in a stretch of time, all its edges are taken
    neighbourhood_share: float = 1 / 3  # of a log; a larger neighbourhood gains nothing
    timeless_growth: float = 8  # in one hop from changed timeless edges; more is a hub, and no shortcut
    delta_edges: int = 1000  # fewer have too few matches to repay one search for each pattern edge

    # These choose nothing, but tests must reach their limits with small graphs.
    batch_rows: int = 1 << 16
    bloom_bits_per_edge: float = 16  # PSgL's filter
    key_bits: int = 64  # of a text id's hash


TUNING = Tuning()
