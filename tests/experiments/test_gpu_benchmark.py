import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "experiments" / "benchmarks" / "gpu.py"


def run(*arguments):
    done = subprocess.run([sys.executable, SCRIPT, "--tiny", *arguments], capture_output=True, text=True)
    return done, [line for line in done.stdout.splitlines() if line.startswith("| ")]


@pytest.mark.slow
def test_every_row_gets_its_figures(device):
    done, rows = run("--device", str(device), "--row-seconds", "200")
    assert (done.returncode, len(rows)) == (0, 48), done.stdout + done.stderr


@pytest.mark.slow
def test_a_row_over_its_time_is_named_and_the_next_has_its_turn():
    done, rows = run("costs", "--device", "cpu", "--row-seconds", "0.01")
    assert (done.returncode, ["FAILED: over" in row for row in rows]) == (1, [False] + [True] * 7)
