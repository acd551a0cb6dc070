"""How much work a call of a kernel gets, and when the CPU runs chains faster than a GPU would.

No sampler has been timed on a GPU, so both limits are derived. `experiments/benchmarks/gpu.py` can measure them.
"""

from ..threads import thread_count
from .state import System

WORK = 2**23  # matrix entries that one call of a kernel may read: a small fraction of a second

# At 64² with 32 views, a core takes 30 ns for a proposal of `anneal` and 300 ns for a sequential one of `metropolis`.
# A warp's round waits for memory six times or more in a row. At an assumed 4 µs, for six proposals of the first kind
# or one of the second, 22 or 13 chains match a core. This is the next power of two.
CHAINS_PER_CORE = 32

# `gibbs` and tempering return to the host after each sweep. On an H100, a step of a few small launches cost the host
# 0.45 ms more than its replay as a graph. A core makes 15,000 proposals in that time.
PIXELS_PER_CORE = 2**14


def quota_of(system: System) -> int:
    """Return how many attempts one call of a kernel may make, so that Ctrl-C need not wait long."""
    return max(1, WORK // (system.longest + 16))


def objection(chains: int, pixels: int) -> str | None:
    """Say why so many chains, counted over all items, would run more slowly on a GPU. Return None if they would not."""
    if chains < CHAINS_PER_CORE * thread_count():
        return "it has too few chains to gain from another device"
    if chains * pixels < PIXELS_PER_CORE * thread_count():
        return "its images are too small to gain from another device"
    return None
