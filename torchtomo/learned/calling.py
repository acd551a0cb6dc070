"""Turn whatever a user names as a prior into a function of batches of images."""

import inspect
import os
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor, nn

from ..arguments import check_count
from ..devices import moved
from ..operators import LinearOperator
from .priors import Denoiser
from .weights import check_dims, load_prior

Prior = str | os.PathLike[str] | Callable[..., Tensor]


def resolve(prior: Prior, kind: str, like: Tensor, dims: int = 2) -> Callable[..., Tensor]:
    """Return a prior that checks its answers. Weights from a file go to the device of `like`; a module stays put."""
    network: Callable[..., Tensor]
    if callable(prior):
        check_dims(network := prior, dims, "the prior")
    elif isinstance(prior, str | os.PathLike):
        home = str(like.device)
        network = _shipped(kind, dims, home) if prior == "learned" else load_prior(kind, prior, dims=dims).to(home)
    else:
        raise TypeError(f"prior must be 'learned', a path or a callable, but it is a {type(prior).__name__}.")
    parameter = next(network.parameters(), None) if isinstance(network, nn.Module) else None
    dtype, takes_more = like.dtype if parameter is None else parameter.dtype, _takes_two(network)

    def call(x: Tensor, *more: float | Tensor) -> Tensor:
        device = x.device if parameter is None else parameter.device
        more = tuple(moved(value, device) for value in more if takes_more)
        answer, expected = network(x.to(dtype).to(device), *more), (len(x), 1, *x.shape[2:])
        if not isinstance(answer, Tensor) or answer.shape != expected:
            found = f"shape {tuple(answer.shape)}" if isinstance(answer, Tensor) else f"a {type(answer).__name__}"
            raise ValueError(f"given {tuple(x.shape)}, the prior must return a tensor of {expected}, but gave {found}.")
        if not answer.isfinite().all():
            raise ValueError("the prior returned NaN or infinite values.")
        return answer.to(x.device).to(x.dtype)

    return call


@lru_cache
def _shipped(kind: str, dims: int, device: str) -> nn.Module:
    # Weights made in inference mode could not serve a later call that needs gradients.
    with torch.inference_mode(False):
        return load_prior(kind, dims=dims).to(device)


def _takes_two(network: Callable[..., Tensor]) -> bool:
    try:
        inspect.signature(network.forward if isinstance(network, nn.Module) else network).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True


def is_our_denoiser(prior: Prior) -> bool:
    """Say whether a denoiser is a `Denoiser`, or names the weights of one."""
    return isinstance(prior, Denoiser) or not callable(prior)


def check_prior_dims(prior: Prior, dims: int | None, A: LinearOperator) -> int:
    """Return how many axes the images that a denoiser is given have."""
    if len(A.image_shape) not in (2, 3):
        raise ValueError(
            f"a denoiser needs images of rows and columns, or volumes, but these have shape {A.image_shape}."
        )
    if dims is None:
        is_3d = isinstance(prior, nn.Module) and any(isinstance(layer, nn.Conv3d) for layer in prior.modules())
        return len(A.image_shape) if is_3d else 2
    if check_count("prior_dims", dims, 2, 3) > len(A.image_shape):
        raise ValueError(f"prior_dims is 3, but A takes 2D images of shape {A.image_shape}.")
    if dims == 3 and is_our_denoiser(prior):
        raise ValueError("a Denoiser works on the 2D sections of a volume. Leave prior_dims out.")
    return dims


def require_plane(subject: str, A: LinearOperator) -> None:
    """Refuse an operator on volumes."""
    if len(A.image_shape) > 2:
        raise ValueError(
            f"{subject} works on 2D images, but A takes volumes of shape {A.image_shape}. For those, use pnp, red, tv "
            "or dart."
        )
