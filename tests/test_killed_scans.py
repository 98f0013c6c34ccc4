"""Exactly once, whenever a scan's process dies."""

import subprocess
import sys

import pytest

from tests.support.published import ROOT
from tests.support.scans import Bank, ScanFolder

pytestmark = pytest.mark.cluster


def killed_and_rerun(format, parent):
    """A Connect server outlives its clients, so each killed scan is a real process but costs no JVM."""
    fixture = ROOT / "tests" / "fixtures" / format / "scan"
    script = "import sys; from tests.support.scans import kill_and_rerun; kill_and_rerun(*sys.argv[1:])"
    done = subprocess.run([sys.executable, "-c", script, fixture, parent], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    folders = sorted(parent.iterdir())
    assert len(folders) > 6
    return folders


def test_a_scan_killed_between_any_two_writes_reports_each_match_once(spark, tmp_path):
    for folder in killed_and_rerun("format-1", tmp_path):
        assert ScanFolder(spark, None, folder).reported() == [(1, 2, 3), (2, 3, 4)], folder.name


def test_with_a_key_it_also_withdraws_each_once(tmp_path):
    for folder in killed_and_rerun("format-3", tmp_path):
        bank = Bank(None, folder)
        assert (bank.payments(), bank.payments("gone")) == ([[1], [2]], [[], [1]]), folder.name
