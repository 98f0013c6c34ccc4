"""`stwig query` for spark-submit, with the same arguments. See docs/deploy.md."""

import sys

from stwig_spark.cli import main

if __name__ == "__main__":
    main(["query", *sys.argv[1:]])
