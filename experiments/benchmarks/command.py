"""What the `reconstruct` command takes besides its solve, for a 512² slice from 8 views with two materials.

    python experiments/benchmarks/command.py [CHECKOUT] [--repeats N]

The solve is `reconstruct` in memory, called again in a process that has already called it. So imports, loading the
compiled kernels, reading, preprocessing, logging, writing and ending the process all count as the rest. CHECKOUT is
another version of torchtomo to compare with. Run it twice if a checkout has never compiled its kernels.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from objects import DATA
from timing import print_table

SCAN = DATA / "htc2022" / "htc2022_ta_full.mat"
COMMAND = [
    "-m",
    "torchtomo",
    "reconstruct",
    str(SCAN),
    "--materials",
    "2",
    "--views",
    "8",
    "--size",
    "512",
    "-o",
    "out",
]
SOLVE = """
import sys, time, torchtomo as tt
scan = tt.preprocess(tt.read_scan(sys.argv[1]), views=8).load()
for _ in range(1 + int(sys.argv[2])):
    began = time.perf_counter()
    tt.reconstruct(scan, materials=2, grid=scan.default_grid(512))
    print(time.perf_counter() - began)
"""


def python(checkout: Path, *arguments: str) -> tuple[float, str]:
    """Run Python on a checkout in an empty folder, and return its seconds and what it printed."""
    # An installed package has its bytecode.
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        return time.perf_counter() - began, done.stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", nargs="?", type=Path)
    parser.add_argument("--repeats", type=int, default=3, help="the shortest time counts")
    given = parser.parse_args()
    checkouts = {"other": given.checkout} if given.checkout else {}
    checkouts["this"] = Path(__file__).parents[2]

    rows = []
    for name, checkout in checkouts.items():
        solve = min(map(float, python(checkout, "-c", SOLVE, str(SCAN), str(given.repeats))[1].split()))
        whole = min(python(checkout, *COMMAND)[0] for _ in range(given.repeats))
        rows.append((name, whole, solve, whole - solve))
    torch = min(python(Path(), "-c", "import os, torch; os._exit(0)")[0] for _ in range(given.repeats))
    rows.append(("`import torch` alone", torch, 0.0, torch))
    header = ["Checkout", "Command, s", "Solve, s", "The rest, s", "Over the first row's"]
    print_table(header, [(*row, row[-1] / rows[0][-1]) for row in rows])


if __name__ == "__main__":
    main()
