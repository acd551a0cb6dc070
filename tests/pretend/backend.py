"""A pretend GPU: a torch back end that keeps its tensors in the CPU's memory and computes with the CPU's kernels.

To torch it is a device like any other, so `.numpy()` is refused. It refuses mixed devices as CUDA does, and on request
what MPS lacks. It counts launches, copies and waits. A process cannot be rid of it, so it needs one of its own.
"""

import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
_CPU_KERNEL = torch.DispatchKeySet(torch.DispatchKey.CPU)
_VIEWS = ["as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"]
_VIEWS += ["set_.source_Storage_storage_offset", "set_.source_Tensor", "set_.source_Storage", "is_set_to"]
# The host needs their result, or its size.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2", "unique_consecutive"}
_INDEXING = {"index", "index_put_", "_index_put_impl_"}
# What `torch.use_deterministic_algorithms` lists as throwing on CUDA, as far as it is near what we use.
_NOT_REPEATABLE = (
    "median.dim",
    "nanmedian.dim",
    "kthvalue",
    "histc",
    "put_",
    "grid_sampler_2d_backward",
    "_adaptive_avg_pool2d_b",
)
_PRODUCTS = ("mm", "mv")
# Torch would take these apart for a device that it does not know. CUDA has one kernel for each.
_WHOLE = ["convolution", "convolution_backward", "native_group_norm", "native_group_norm_backward", "index_put_"]
_WHOLE += ["add.Tensor", "sub.Tensor", "mul.Tensor", "div.Tensor", "index.Tensor"]


@dataclass
class Hardware:
    has_float64: bool = True
    has_sparse: bool = True
    free: int = 2**33  # bytes; a larger tensor cannot be made
    counts: Counter = field(default_factory=Counter)


HARDWARE = Hardware()


class _Module(backend_registration._DummyBackendModule):
    def device_count(self):
        return 2

    def mem_get_info(self, device=None):
        return HARDWARE.free, HARDWARE.free

    def memory_reserved(self, device=None):
        return 0

    memory_allocated = memory_reserved

    def synchronize(self, device=None):
        HARDWARE.counts["waits"] += 1

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("pretend", _Module())
DEVICE = torch.device("pretend", 0)


@contextmanager
def counting():
    """Yield the launches, copies and waits of a block."""
    HARDWARE.counts = Counter()
    yield HARDWARE.counts
    HARDWARE.counts = Counter()


def _alias(tensor, blank):
    """Make `blank` a view of the memory of a tensor on the other device."""
    memory = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), blank.device, memory.nbytes())
    storage.owner = memory
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    with torch._C.DisableTorchFunction():
        aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNEL, blank, storage, *layout)
    return blank


def on_host(value):
    """Return a tensor of the device as one of the CPU, with the same memory."""
    if isinstance(value, torch.device) and value.type == DEVICE.type:
        return torch.device("cpu")
    if not isinstance(value, torch.Tensor) or value.device.type != DEVICE.type:
        return value
    if value.layout == torch.sparse_csr:
        parts = map(on_host, (value.crow_indices(), value.col_indices(), value.values()))
        return torch.sparse_csr_tensor(*parts, value.shape, device="cpu", check_invariants=False)
    if not value.numel():
        return torch.empty(value.shape, dtype=value.dtype, device="cpu")
    tensor = _alias(value, torch.empty(0, dtype=value.dtype, device="cpu"))
    return tensor.conj() if value.is_conj() else tensor


def on_device(value):
    """Return a tensor of the CPU as one of the device, with the same memory."""
    if not isinstance(value, torch.Tensor):
        return value
    if value.dtype in (torch.float64, torch.complex128) and not HARDWARE.has_float64:
        raise TypeError("Cannot convert a tensor of this device to float64, which it does not support.")
    if value.untyped_storage().nbytes() > HARDWARE.free:
        raise torch.OutOfMemoryError(f"The device cannot allocate {value.untyped_storage().nbytes()} bytes.")
    return _alias(value, torch._C._acc.create_empty_tensor((0,), value.dtype))


def _check(op, arguments, options):
    name, tensors = op._schema.name[6:], [a for a in tree_leaves((arguments, options)) if isinstance(a, torch.Tensor)]
    indices = [index for index in arguments[1] if index is not None] if name in _INDEXING else []
    strangers = [
        tensor for tensor in tensors if tensor.is_cpu and tensor.ndim and not any(tensor is i for i in indices)
    ]
    if strangers or isinstance(options.get("generator"), torch.Generator):
        raise RuntimeError(f"Expected all tensors and generators to be on the same device, in {op}.")
    if torch.are_deterministic_algorithms_enabled() and op.__name__.startswith(_NOT_REPEATABLE):
        raise RuntimeError(f"{op} does not have a deterministic implementation.")
    HARDWARE.counts["launches"] += 1
    HARDWARE.counts[name] += 1
    HARDWARE.counts["waits"] += name in _WAITING or any(index.dtype == torch.bool or index.is_cpu for index in indices)


def _compute(op, *arguments, **options):
    """Run an operator on the CPU, and hand back what it has made or changed."""
    _check(op, arguments, options)
    pairs = []

    def remember(value):
        pairs.append((value, on_host(value)))
        return pairs[-1][1]

    # A number that torch had wrapped as a tensor arrives unwrapped, which an operator with `out` does not take.
    kinds = [str(argument.type) for argument in op._schema.arguments] if "out" in options else []
    wrapped = (
        torch.tensor(a, device="cpu") if k == "Tensor" and not torch.is_tensor(a) else a
        for a, k in zip(arguments, kinds, strict=False)
    )
    hosted, hosted_options = tree_map(remember, (tuple(wrapped) if kinds else arguments, options))
    names = [argument.name for argument in op._schema.arguments if argument.is_out]
    for name in names:  # the memory that the two devices share cannot grow
        if isinstance(hosted_options.get(name), torch.Tensor) and not hosted_options[name].numel():
            hosted_options[name].set_()
    result = op(*hosted, **hosted_options)

    def back(value):
        for original, alias in pairs:
            if alias is value and isinstance(value, torch.Tensor):
                return original if value.shape == original.shape else original.set_(on_device(value))
        return on_device(value)

    return tree_map(back, result)


def _copy(source, target, non_blocking=False):
    crosses = source.device.type != target.device.type
    HARDWARE.counts["copies" if crosses else "launches"] += 1
    HARDWARE.counts["bytes"] += source.nbytes * crosses
    HARDWARE.counts["waits"] += crosses and (target.is_cpu or not non_blocking)
    on_host(target).copy_(on_host(source))
    return target


def _empty(size, dtype=None, memory_format=None, **_):
    return on_device(torch.empty(size, dtype=dtype, memory_format=memory_format, device="cpu"))


def _empty_strided(size, stride, dtype=None, **_):
    return on_device(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))


def _resize(tensor, size, memory_format=None):
    if tensor.shape == tuple(size):
        return tensor
    grown = torch.empty(size, dtype=tensor.dtype, device="cpu")
    kept = min(grown.numel(), tensor.numel())
    grown.view(-1)[:kept] = on_host(tensor).flatten()[:kept]
    return tensor.set_(on_device(grown))


def _sparse(op, *arguments, **options):
    if not HARDWARE.has_sparse:
        raise NotImplementedError(f"Could not run {op} with sparse tensors of this device.")
    if any(argument.is_out for argument in op._schema.arguments) or op._schema.name[6:] in _PRODUCTS:
        return _compute(op, *arguments, **options)
    return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.SparseCsrCPU), *arguments, **options)


def _operator(name):
    packet, _, overload = name.partition(".")
    return getattr(getattr(aten, packet), overload or "default")


def _register():
    everything, named = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    everything.fallback(_compute, "PrivateUse1")
    everything.fallback(_sparse, "SparseCsrPrivateUse1")
    kernels = {"_copy_from": _copy, "empty.memory_format": _empty, "empty_strided": _empty_strided, "resize_": _resize}
    for name in _VIEWS:  # the CPU's kernels of these touch no memory
        kernels[name] = partial(_operator(name).redispatch, _CPU_KERNEL)
    for name in _WHOLE:
        kernels[name] = partial(_compute, _operator(name))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, kernel in kernels.items():
            named.impl(name, kernel, "PrivateUse1")
        for name in *_PRODUCTS, "crow_indices", "col_indices", "values":
            named.impl(name, partial(_sparse, _operator(name)), "SparseCsrPrivateUse1")
    return everything, named


_LIBRARIES = _register()
