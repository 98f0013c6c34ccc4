"""Compiled searches over a few edges, for the kernels' examples."""

from stwig_spark.execution.search import place
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.settings import Settings
from tests.support.local import LocalGraph


def search_for(pattern, pairs, counts=False):
    source = LocalGraph.of_pairs(pairs, directed=True).source(pattern, counts=counts)
    (search,) = place(source).searches
    return search


def workspace():
    return DriverRuntime(Settings()).workspace()
