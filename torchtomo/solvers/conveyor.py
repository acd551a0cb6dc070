"""Carry data to a GPU and results back, in pieces, while it computes."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import torch
from torch import Tensor

_PIECE = 2**24  # numbers that come back at a time, which bounds the pinned memory


class Conveyor:
    """The context in which copies run on streams of their own, beside the device's current stream.

    Only pinned memory can be copied that way, so each piece passes through it. On leaving, all results are in place.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._pins = device, device.type == "cuda"
        self._streams: Any = torch.cuda if self._pins else torch.cpu
        self._computing = self._streams.current_stream(device)
        with self._streams.stream(self._computing):
            self._inward, self._outward = self._streams.Stream(), self._streams.Stream()
        self._earlier_work = self._work_so_far()
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="torchtomo")
        self._download: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._worker.shutdown()
        if self._download:
            self._download.result()

    def upload(self, values: Tensor) -> Tensor:
        """Return a CPU's tensor on the device, ready for whatever the current stream does next."""
        # The host stays one piece ahead of the device. Running further would only fill both memories.
        earlier, self._earlier_work = self._earlier_work, self._work_so_far()
        earlier.synchronize()
        staged = self._pinned(values).copy_(values)  # torch reuses it only once its copy is done
        with self._streams.stream(self._inward):
            arrived = staged.to(self._device, non_blocking=self._pins)
        self._computing.wait_stream(self._inward)
        if self._pins:
            arrived.record_stream(self._computing)  # or the next upload could take its memory while it is being read
        return arrived

    def download(self, result: Tensor, target: Tensor) -> None:
        """Start to copy what the current stream is computing into a CPU's tensor, once the last such copy is done.

        Both are contiguous but for their first axis.
        """
        if self._download:
            self._download.result()
        self._download = self._worker.submit(self._fetch, result, target, self._work_so_far())

    def _fetch(self, result: Tensor, target: Tensor, computed: Any) -> None:
        """Holding `result` until its last piece has arrived keeps its memory from being reused."""
        with torch.inference_mode(), self._streams.stream(self._outward):
            self._outward.wait_event(computed)
            pairs = [(result, target)] if target.is_contiguous() else zip(result, target, strict=True)
            for source, place in pairs:
                for piece, its_place in zip(source.view(-1).split(_PIECE), place.view(-1).split(_PIECE), strict=True):
                    its_place.copy_(self._pinned(piece).copy_(piece))  # the first copy waits for its own stream alone

    def _pinned(self, like: Tensor) -> Tensor:
        return torch.empty(like.shape, dtype=like.dtype, device="cpu", pin_memory=self._pins)

    def _work_so_far(self) -> Any:
        event = self._streams.Event()
        event.record(self._computing)
        return event
