import runpy
import sys
from pathlib import Path

import pytest

PAPERS = Path(__file__).parents[2] / "experiments" / "papers"


@pytest.fixture
def quick_run(monkeypatch, tmp_path):
    """Run a paper's script with --quick. Return its tables, as lists of rows by title; its figures are in tmp_path."""

    def run(name):
        script = str(PAPERS / f"{name}.py")
        monkeypatch.syspath_prepend(PAPERS)
        monkeypatch.setattr(sys, "argv", [script, "--quick", "--output", str(tmp_path)])
        runpy.run_path(script, run_name="__main__")
        tables = {}
        for section in (tmp_path / "tables.md").read_text(encoding="utf-8").split("\n## ")[1:]:
            title, _, header, _, *rows = (line.strip("| ") for line in section.splitlines())
            tables[title] = [dict(zip(header.split(" | "), row.split(" | "), strict=True)) for row in rows]
        return tables

    return run
