"""Installed as users install it, outside the checkout, and submitted to real executor processes."""

import os
import site
import subprocess
import sys
import tarfile
import zipfile

import pytest

from tests.support import sparks
from tests.support.published import ROOT

pytestmark = pytest.mark.install
EXAMPLES = ROOT / "examples"
QUERY = [
    EXAMPLES / "transfers.csv",
    "(a:Account)-->(:Company)",
    "--vertices",
    EXAMPLES / "accounts.csv",
    "--count",
    "--strategy",
    "stwig",
]


def run(*command, cwd, **environment):
    environment = {name: value for name, value in (os.environ | environment).items() if value}
    return subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)


def succeeding(*command, **keywords):
    done = run(*command, **keywords)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def platform(folder):
    """An environment with PySpark and its like, as a cluster has them, but without us."""
    succeeding(sys.executable, "-m", "venv", "--without-pip", folder, cwd=folder.parent)
    (packages,) = folder.glob("lib/*/site-packages")
    for entry in os.scandir(site.getsitepackages()[0]):
        if "stwig" not in entry.name:
            (packages / entry.name).symlink_to(entry.path)
    return folder / "bin" / "python"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    succeeding(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", folder, ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


def test_the_wheel_is_pure_and_typed(wheel):
    assert wheel.name.endswith("py3-none-any.whl")
    assert "stwig_spark/py.typed" in zipfile.ZipFile(wheel).namelist()


def test_the_wheel_has_the_jobs_and_names_what_an_executor_needs(wheel):
    archive = zipfile.ZipFile(wheel)
    assert any(name.endswith("/share/stwig-spark/jobs/match.py") for name in archive.namelist())
    (metadata,) = [archive.read(name).decode() for name in archive.namelist() if name.endswith("/METADATA")]
    assert [line for line in metadata.splitlines() if line.startswith("Requires-Dist: pandas") and "extra" not in line]


@pytest.mark.thorough
def test_the_wheel_runs_in_a_clean_environment_with_no_writable_home(wheel, tmp_path):
    succeeding(sys.executable, "-m", "venv", "clean", cwd=tmp_path)
    succeeding("clean/bin/python", "-m", "pip", "install", "--no-compile", f"{wheel}[spark]", cwd=tmp_path)
    (tmp_path / "home").touch()
    done = run(
        "clean/bin/stwig",
        "match",
        *QUERY,
        cwd=tmp_path,
        HOME=f"{tmp_path}/home",
        XDG_CACHE_HOME="",
        TMPDIR=str(tmp_path),
        PYSPARK_PYTHON=f"{tmp_path}/clean/bin/python",
        SPARK_HOME="",
    )
    assert (done.stdout, done.stderr.count("compiling the kernels")) == ("2\n", 1), done.stderr
    assert not list((tmp_path / "clean").rglob("*.nbi"))


def test_an_install_from_git_leaves_the_platform_s_own_packages_alone(tmp_path):
    python = platform(tmp_path / "platform")
    said = succeeding(python, "-m", "pip", "install", f"git+{ROOT.as_uri()}", cwd=tmp_path)
    (installed,) = [line.split()[2:] for line in said.splitlines() if line.startswith("Successfully installed")]
    assert [name.rpartition("-")[0].replace("_", "-") for name in installed] == ["stwig-spark"]
    assert succeeding(python, "-m", "stwig_spark", "match", *QUERY, cwd=tmp_path, PYSPARK_PYTHON=str(python)) == "2\n"


def submitted(folder, *flags, executors):
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.pyspark.driver.python": sys.executable,
        "spark.pyspark.python": executors,
    }
    log = f"-Dlog4j2.configurationFile={ROOT}/conf/log4j2.properties -XX:TieredStopAtLevel=1"
    options = [
        "--properties-file",
        ROOT / "conf" / "local.conf",
        "--master",
        "local-cluster[2,1,1024]",
        "--driver-java-options",
        log,
    ]
    return run(
        sparks.SPARK_SUBMIT,
        *options,
        *sparks.conf_flags(settings),
        *flags,
        ROOT / "jobs" / "match.py",
        *QUERY,
        "--no-lazy",  # or so small a file would need no executor
        cwd=folder,
    )


def test_spark_submit_with_a_packed_environment(wheel, tmp_path):
    python = platform(tmp_path / "packed")
    succeeding(python, "-m", "pip", "install", "--no-deps", wheel, cwd=tmp_path)
    with tarfile.open(tmp_path / "stwig-env.tar.gz", "w:gz", compresslevel=1) as archive:
        archive.add(tmp_path / "packed", ".")
    done = submitted(tmp_path, "--archives", "stwig-env.tar.gz#environment", executors="./environment/bin/python")
    assert (done.returncode, done.stdout.splitlines()[-1], "ERROR" in done.stderr) == (0, "2", False), done.stderr[
        -3000:
    ]


@pytest.mark.parametrize("version", [pytest.param(None, marks=pytest.mark.thorough), "0.0.1"])
def test_an_executor_without_this_version_gives_one_clear_error(tmp_path, version):
    python = platform(tmp_path / "bare")
    if version:
        (next(python.parents[1].glob("lib/*/site-packages")) / "stwig_spark.py").write_text(
            f"__version__ = '{version}'"
        )
    done = submitted(tmp_path, executors=str(python))
    (line,) = [line for line in (done.stdout + done.stderr).splitlines() if "an executor" in line]
    assert (done.returncode, "--archives" in line, (version or "stwig_spark") in line) == (1, True, True)


def test_the_notebook_runs(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(EXAMPLES / "fraud_rings.ipynb", 4)
    flags = "--master local[2] --conf spark.ui.enabled=false --conf spark.driver.host=127.0.0.1 pyspark-shell"
    path = f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"
    NotebookClient(notebook).execute(cwd=EXAMPLES, env=os.environ | {"PYSPARK_SUBMIT_ARGS": flags, "PATH": path})
    shown = nbformat.writes(notebook)
    assert (shown.count("<svg"), "|acc-1|shell-a|shell-b|acc-2|" in shown) == (4, True)
    assert "[shell-a, shell-b, acc-4, acc-3]" in shown
