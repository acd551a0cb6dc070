"""Begin and end the process of a command quickly."""

import atexit
import gc
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import NoReturn


def load_library() -> None:
    """Import torch and the pipeline, and keep the garbage collector away from the objects that this creates.

    They are several hundred thousand and live as long as the process. Searching them for cycles, again and again,
    would take longer than a small reconstruction.
    """
    if "torch" in sys.modules or not gc.isenabled():  # another program has called the command
        return
    gc.disable()
    try:
        import_module("..pipeline.run", __package__)
    finally:
        gc.freeze()
        gc.enable()


def exit_after(command: Callable[[], int]) -> NoReturn:
    """Run a command and exit with its status, without the half second that taking torch apart would need.

    Threads are still waited for, and the exit handlers that the command's libraries register still run.
    """
    status: list[int] = []

    @atexit.register  # before theirs, so that it runs after them
    def leave() -> None:
        if status:
            with suppress(AttributeError, OSError, ValueError):  # Python's own exit reports a stream that fails
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(status[0])

    status.append(command())
    sys.exit(status[0])
