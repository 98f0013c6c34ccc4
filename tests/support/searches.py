"""Compiled searches over a few edges, for the kernels' examples."""

from stwig_spark.execution.drain import plan_query
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.settings import Settings
from tests.support.local import LocalGraph


def search_for(pattern, pairs, counts=False):
    context = LocalGraph.of_pairs(pairs, directed=True).context(pattern, counts=counts)
    (search,) = plan_query(context, "auto").searches
    return search


def workspace():
    return DriverRuntime(Settings()).workspace()
