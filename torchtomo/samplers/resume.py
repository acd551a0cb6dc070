"""Go on from the chains of an earlier run."""

import math

import torch

from ..kernels.samplers.moves import State
from .chains import Chains
from .sampler import Sampler


def restore(sampler: Sampler, settings: dict[str, object], state: State, earlier: Chains) -> None:
    """Copy an earlier run into `state`, after checking that it was a run of the same problem."""
    if not isinstance(earlier, Chains):
        raise TypeError(f"resume must be Chains, not a {type(earlier).__name__}; read a file with Chains.load.")
    theirs = {"method": earlier.method} | earlier.settings
    for name, value in ({"method": sampler.method} | settings).items():
        other = theirs.get(name)
        if not (other == value or (type(other) is type(value) is float and math.isclose(other, value))):
            raise ValueError(f"cannot resume: the earlier run had {name}={other!r}, but this one has {value!r}.")

    mismatch = ValueError("cannot resume: A, b or the ray weights differ from those of the earlier run.")
    pairs = [
        *zip(state, earlier._state, strict=True),
        *((kept, earlier._kept[name]) for name, kept in sampler.kept.items()),
    ]
    for field, saved in pairs:
        if (field.shape, field.dtype) != (saved.shape, saved.dtype):
            raise mismatch
        field.copy_(saved)
    problem = sampler.problem
    residual = problem.residuals(state.image, sampler.levels, torch.arange(len(state.key), device=problem.device))
    scale = (problem.weights * problem.data).abs().max() + state.residual.abs().max()
    if (residual - state.residual).abs().max() > 1e-5 * scale:
        raise mismatch
