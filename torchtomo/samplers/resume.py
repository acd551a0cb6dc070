"""Go on from the chains of an earlier run."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..kernels.samplers.state import State
from .chains import Chains
from .inputs import Inputs


def restore(
    earlier: Chains, settings: dict[str, object], inputs: Inputs, state: State, kept: Mapping[str, Tensor]
) -> None:
    """Copy an earlier run into `state` and `kept`, after checking that it had the same method, settings and data."""
    if not isinstance(earlier, Chains):
        raise TypeError(f"resume must be Chains, not a {type(earlier).__name__}; read a file with Chains.load.")
    theirs = {"method": earlier.method} | earlier.settings
    for name in settings | theirs:
        value, other = settings.get(name), theirs.get(name)
        if not (other == value or (type(other) is type(value) is float and math.isclose(other, value))):
            raise ValueError(f"cannot resume: the earlier run had {name}={other!r}, but this one has {value!r}.")

    mismatch = ValueError("cannot resume: A, b or the ray weights differ from those of the earlier run.")
    pairs = [
        *zip(state, earlier._state, strict=True),
        *((tensor, earlier._kept[name]) for name, tensor in kept.items()),
    ]
    for field, saved in pairs:
        if (field.shape, field.dtype) != (saved.shape, saved.dtype):
            raise mismatch
        field.copy_(saved)
    residual = inputs.residuals(state.image, torch.arange(len(state.key), device=inputs.device))
    scale = (inputs.weights * inputs.data).abs().max() + state.residual.abs().max()
    if (residual - state.residual).abs().max() > 1e-5 * scale:
        raise mismatch
