"""Put off Ctrl-C until the chains are in a state from which they can go on."""

import signal
import threading
from typing import Self


class DeferredInterrupt:
    """A context in which the first Ctrl-C only makes this object true. A second one raises as usual."""

    def __init__(self) -> None:
        self._seen = self._installed = False

    def __bool__(self) -> bool:
        return self._seen

    def __enter__(self) -> Self:
        # Only the main thread gets signals, and a program with a handler of its own keeps it.
        main = threading.current_thread() is threading.main_thread()
        self._installed = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._installed:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _handle(self, *signal_and_frame: object) -> None:
        if self._seen:
            raise KeyboardInterrupt
        self._seen = True
