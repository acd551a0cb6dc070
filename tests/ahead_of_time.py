"""Compile the Triton kernels that a function launches, for GPUs that need not be there, and print what came of it.

    python tests/ahead_of_time.py FILE FUNCTION 90 gfx942

Launches take Triton's own path up to the driver, so arguments are specialised as they are on a card. Nothing runs.
"""

import json
import re
import runpy
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import triton
from triton.backends.compiler import GPUTarget


def crosswise(ttgir):
    """Count the loads on three axes whose first axis goes to a warp's lanes, which in our kernels is across memory."""
    layouts = re.findall(r"(#blocked\d*) = .*order = \[0, \d, \d\]", ttgir)
    return sum(layout in layouts for layout in re.findall(r"tt\.load .*, (#blocked\d*)>", ttgir))


def describe(kernel, arch):
    found = {"name": kernel.name, "arch": arch, "shared": kernel.metadata.shared}
    if "cubin" not in kernel.asm:
        return found
    with tempfile.NamedTemporaryFile() as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
    return found | {
        "registers": registers,
        "spilled": stack,
        "ptx": kernel.asm["ptx"],
        "crosswise": crosswise(kernel.asm["ttgir"]),
    }


def compile_launches(function, arch):
    target = GPUTarget("cuda", int(arch), 32) if arch.isdigit() else GPUTarget("hip", arch, 64)
    # Triton keeps its kernels by device, so each architecture is a device of its own.
    driver = SimpleNamespace(
        get_current_device=lambda: arch, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    kernels = {}

    def launcher(jitted, grid):
        def launch(*arguments, **options):
            kernel = jitted.run(*arguments, grid=grid, warmup=True, **options)
            kernels[kernel.hash] = kernel

        return launch

    triton.JITFunction.__getitem__ = launcher
    function()
    return [describe(kernel, arch) for kernel in kernels.values()]


if __name__ == "__main__":
    file, name, *architectures = sys.argv[1:]
    function = runpy.run_path(file)[name]
    print(json.dumps([kernel for arch in architectures for kernel in compile_launches(function, arch)]))
