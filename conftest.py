import gc
import importlib

# Torch and Numba keep millions of objects alive. At its usual pace, the collector takes a tenth of the tests' time.
gc.set_threshold(100_000, 20, 100)


def pytest_sessionstart():
    # In these packages a function has the name of its file. Were pytest the first to import such a file for its
    # doctests, it would bind the module to that name, in place of the function.
    for package in "solvers", "samplers", "pipeline.automatic":
        importlib.import_module(f"torchtomo.{package}")
