# Every target sets up what it needs. Only Python 3.10+, make and Java 17+ must be there.
PYTHON ?= python3
WORKERS ?= 2
# With BRIEF=1, as in CI, the tests marked `thorough` are left out, and so are some repeats on a second kind of Spark.
BRIEF ?=
PYTEST = -m pytest -q --durations=10
PARALLEL = -n $(WORKERS) --dist loadfile
marked = -m "$(1)$(if $(BRIEF), and not thorough)"
unless_brief = $(if $(BRIEF),,$(1))
# Container images often set it, and then each of Spark's Python workers compiles our sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-slow test-histories lint test-connect test-serverless test-cluster test-storage test-bounds test-install test-peers test-oldest bench bench-quick fuzz clean

demo: .venv/installed
	.venv/bin/python examples/demo.py

# Into site/. A link to a page or a heading that does not exist is an error.
docs: .venv/with-docs
	.venv/bin/mkdocs build --strict

test: .venv/installed
	.venv/bin/python $(PYTEST) $(PARALLEL)

test-slow: .venv/installed
	.venv/bin/python $(PYTEST) $(PARALLEL) $(call marked,slow)

test-histories: .venv-peers/installed
	.venv-peers/bin/python $(PYTEST) $(call marked,histories) --spark peers
	$(call unless_brief,.venv-peers/bin/python $(PYTEST) -m "histories and not thorough" --spark peers-connect)

lint: .venv/with-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

test-connect: .venv/installed
	.venv/bin/python $(PYTEST) $(PARALLEL) -m portable --spark connect

test-serverless: .venv/installed
	.venv/bin/python $(PYTEST) $(PARALLEL) -m portable --spark serverless

test-cluster: .venv/installed
	.venv/bin/python $(PYTEST) $(call marked,cluster)
	$(call unless_brief,.venv/bin/python $(PYTEST) -m cluster --spark connect)

# The kernels check no index themselves, so a wrong one could otherwise pass unseen.
test-bounds: .venv/installed
	NUMBA_BOUNDSCHECK=1 .venv/bin/python $(PYTEST) -m bounds

test-install: .venv/with-notebook
	.venv/bin/python $(PYTEST) $(PARALLEL) $(call marked,install)

# One process, since two would race for Ivy's cache of jars.
test-peers: .venv-peers/installed
	.venv-peers/bin/python $(PYTEST) $(call marked,peers) --spark peers
	.venv-peers/bin/python $(PYTEST) -m versions --spark peers-connect

test-storage: .venv-peers/installed
	.venv-peers/bin/python $(PYTEST) -m storage
	$(call unless_brief,.venv-peers/bin/python $(PYTEST) -m storage --spark connect)

# The oldest NumPy that is supported needs Python 3.10 or 3.11.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python $(PYTEST) $(PARALLEL) -m "portable$(if $(BRIEF), and slow)"
	.venv-oldest/bin/python $(PYTEST) -m "portable$(if $(BRIEF), and not slow)" --spark connect

bench: .venv-peers/installed
	.venv-peers/bin/python -m benchmarks $(SUITES)

bench-quick: .venv-peers/installed
	.venv-peers/bin/python -m benchmarks --quick $(SUITES)

fuzz: .venv/installed
	.venv/bin/python -m pip install -q atheris
	for parser in pattern query motif definition graph manifest; do \
	    .venv/bin/python -m tests.fuzz $$parser -max_total_time=60 || exit 1; done

# These JVMs live too briefly to gain from the optimising compiler, and nothing in them is timed.
bench-quick test-install: export SPARK_SUBMIT_OPTS = -XX:TieredStopAtLevel=1 -XX:+UseSerialGC

.venv-peers/installed: PINS = benchmarks/requirements.txt
.venv-peers/installed: benchmarks/requirements.txt
.venv-oldest/installed: PINS = tests/requirements-oldest.txt
.venv-oldest/installed: tests/requirements-oldest.txt

.venv/installed .venv-peers/installed .venv-oldest/installed: %/installed: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install -q -e '.[test]' $(addprefix -r ,$(PINS))
	touch $@

.venv/with-%: .venv/installed
	.venv/bin/python -m pip install -q -e '.[$*]'
	touch $@

clean:
	rm -rf .venv .venv-peers .venv-oldest benchmarks/.data dist site
