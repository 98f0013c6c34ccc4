"""What each strategy is expected to cost, in seconds and in bytes sent between tasks.

The rates were measured on one machine with two cores, by the suite `beyond` of the benchmarks. The seconds serve to
rank the strategies, and are no forecast.
"""

from __future__ import annotations

from stwig_spark.physical.colours import Colouring
from stwig_spark.physical.estimates import Estimates
from stwig_spark.runtime.stages import Hosts


def colouring_for(estimates: Estimates, hosts: Hosts) -> Colouring:
    """A cell may take a task's own memory, and its share of what the host may map."""
    room = hosts.task_memory + hosts.memory * hosts.machines / hosts.cores * hosts.keep_files
    return Colouring.that_fits(len(estimates.query.vertices), estimates.all_bytes, room, hosts.cores)
