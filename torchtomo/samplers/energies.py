"""Call the user's own energy, and tune the size of the moves that it judges."""

from collections.abc import Callable

import torch
from torch import Tensor

from .inputs import Inputs

Energy = Callable[[Tensor], Tensor]
"""Takes images ``(chains, ..., rows, cols)`` in attenuation per length, and gives ``(chains, ...)``."""

_PATIENCE = 10  # steps after which the tuning begins to calm down


def as_given(inputs: Inputs, images: Tensor) -> Tensor:
    """Return a copy of unframed images, one for each row of the state, as the user's function takes them."""
    dtype = torch.promote_types(inputs.dtype, torch.float32)
    return images.reshape(-1, *inputs.batch, *inputs.lattice.shape).to(inputs.home, dtype, copy=True)


def evaluate(energy: Energy, inputs: Inputs, images: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor | None]:
    """Return the float64 energy of each row's image, and its gradient if that is wanted and autograd has one."""
    if not callable(energy):
        raise TypeError(f"energy must be a function of the images, but it is a {type(energy).__name__}.")
    with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
        x = as_given(inputs, images).requires_grad_(with_gradient)
        values, shape = energy(x), x.shape[: 1 + len(inputs.batch)]
        if not isinstance(values, Tensor) or values.shape != shape:
            found = f"the shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
            raise ValueError(
                f"energy must give one value for each image, a tensor of shape {tuple(shape)} for images "
                f"{tuple(x.shape)}, but it gave {found}. Sum over the image's axes only."
            )
        gradient = None
        if with_gradient and values.requires_grad:
            gradient = torch.autograd.grad(values.sum(), x, allow_unused=True)[0]
    values = values.detach().flatten().to(inputs.device).double()
    return values, None if gradient is None else gradient.to(inputs.device).reshape(images.shape)


def check_start(values: Tensor) -> None:
    if not values.isfinite().all():
        raise ValueError(
            "the energy or its gradient is NaN or infinite at the start. Give an x0 at which both are finite."
        )


def tuning(rise: Tensor, target: float, clock: Tensor, burn_in: int | None) -> Tensor:
    """Return what to add to the logarithm of a move's size, so that `target` of the moves are accepted.

    It is zero after the `burn_in`, from which on the chains are exact.
    """
    chance = (-rise).clamp(max=0).exp().nan_to_num(0)
    change = (chance - target) * (1 + clock / _PATIENCE) ** -0.75
    return change if burn_in is None else change * (clock < burn_in)
