"""Make Triton's interpreter refuse what it would get right by luck, and a GPU would not.

It runs one program after another, each as one thread, in memory that nothing guards. So each access is followed here.
"""

import math

import numpy as np
import torch
from torch.utils._pytree import tree_leaves
from triton.runtime import interpreter

MOST_PROGRAMS = 2**31 - 1, 65535, 65535  # CUDA's limits along the axes of a launch
NOBODY, SEVERAL = -1, -2


class Memory:
    """Which program has read and written each element of a tensor's storage, and before which barrier."""

    def __init__(self, tensor):
        storage = tensor.untyped_storage()
        self.start, self.size, self.width = storage.data_ptr(), storage.nbytes(), tensor.element_size()
        self.readers, self.writers, self.phases = np.full((3, math.ceil(self.size / self.width)), NOBODY)


class Launch:
    def __init__(self, arguments):
        tensors = {one.untyped_storage().data_ptr(): one for one in tree_leaves(arguments) if torch.is_tensor(one)}
        self.memories, self.program, self.phase = [Memory(tensor) for tensor in tensors.values()], NOBODY, 0

    def locate(self, addresses):
        first, last = int(addresses.min()), int(addresses.max())
        for memory in self.memories:
            if memory.start <= first and last < memory.start + memory.size:
                return memory, (addresses - memory.start).astype(np.intp) // memory.width
        raise IndexError("an access that no mask hides lies outside the tensors of the launch")

    def by_another(self, programs):
        return ((programs != NOBODY) & (programs != self.program)).any()

    def load(self, addresses):
        memory, places = self.locate(addresses)
        if self.by_another(memory.writers[places]):
            raise RuntimeError("a race: a program reads what another has written")
        if (memory.phases[places] == self.phase).any():
            raise RuntimeError("a race: a program reads what its threads have written, with no tl.debug_barrier()")
        readers = memory.readers[places]
        memory.readers[places] = np.where((readers == NOBODY) | (readers == self.program), self.program, SEVERAL)

    def store(self, addresses, values):
        memory, places = self.locate(addresses)
        if self.by_another(memory.writers[places]) or self.by_another(memory.readers[places]):
            raise RuntimeError("a race: a program writes what another has read or written")
        _, firsts, inverse = np.unique(places, return_index=True, return_inverse=True)
        if not np.array_equal(values[firsts][inverse], values, equal_nan=True):
            raise RuntimeError("a race: one store puts different values in one place")
        memory.writers[places], memory.phases[places] = self.program, self.phase


def install(monkeypatch):
    launch = None

    def before(owner, name):
        def wrap(watch):
            original = getattr(owner, name)

            def watched(*arguments, **options):
                watch(*arguments, **options)
                return original(*arguments, **options)

            monkeypatch.setattr(owner, name, watched)

        return wrap

    builder = interpreter.interpreter_builder

    @before(interpreter.GridExecutor, "__call__")
    def start(executor, *arguments, **options):
        nonlocal launch
        launch = Launch((arguments, options))

    @before(builder, "set_grid_dim")
    def check_grid(*sizes):
        if any(size > most for size, most in zip(sizes, MOST_PROGRAMS, strict=True)):
            raise ValueError(f"CUDA cannot launch a grid of {sizes}")

    @before(builder, "set_grid_idx")
    def next_program(*_):
        launch.program += 1
        launch.phase += 1

    @before(builder, "create_barrier")
    def next_phase():
        launch.phase += 1

    @before(builder, "create_masked_load")
    def load(pointers, mask, *_):
        if (active := np.broadcast_to(mask.data, pointers.data.shape).astype(bool)).any():
            launch.load(pointers.data[active])

    @before(builder, "create_masked_store")
    def store(pointers, values, mask, *_):
        if (active := np.broadcast_to(mask.data, pointers.data.shape).astype(bool)).any():
            launch.store(pointers.data[active], np.broadcast_to(values.data, active.shape)[active])
