"""Time several contenders in one run, measure memory, and print the results as a Markdown table."""

import json
import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import psutil


def best_times(contenders: Mapping[str, Callable[[], object]], *, seconds: float = 0.5) -> dict[str, float]:
    """Return each contender's shortest time for one call, in seconds.

    Each is called for about ``seconds`` in all, and at least twice, so that compilation is left out. They take turns,
    so that a busy spell of the machine does not fall on one alone.
    """
    best = dict.fromkeys(contenders, math.inf)
    for _ in range(2):
        for name, call in contenders.items():
            deadline = time.perf_counter() + seconds / 2
            while True:
                start = time.perf_counter()
                call()
                end = time.perf_counter()
                best[name] = min(best[name], end - start)
                if end >= deadline:
                    break
    return best


def peak_memory(call: Callable[[], object]) -> int:
    """Return the bytes by which a call raises this process's memory at most. No earlier peak may have been higher."""
    import resource

    before = psutil.Process().memory_info().rss
    call()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) - before


def in_new_process(script: str, *arguments: object) -> Any:
    """Run a script, and return the JSON that it prints."""
    # A shell stands between, because a child that is forked from here would inherit this process's peak memory.
    command = ["sh", "-c", '"$@"; exit', "sh", sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as soon as it is there, with floats to three significant digits."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{float(f'{cell:.3g}'):,g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
