"""Call whatever a user names as a prior or as a network, and check its answer."""

import inspect
import math
import os
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor, nn

from ..arguments import check_count
from ..devices import moved
from ..operators import LinearOperator
from .priors import Denoiser, ShapePrior
from .weights import check_dims, load_prior

Prior = str | os.PathLike[str] | Callable[..., Tensor]


def loaded(prior: Prior, kind: str, like: Tensor, dims: int) -> Callable[..., Tensor]:
    """Return the network that a prior names. Weights from a file go to the device of `like`; a module stays put."""
    if callable(prior):
        check_dims(prior, dims, "the prior")
        return prior
    if not isinstance(prior, str | os.PathLike):
        raise TypeError(f"prior must be 'learned', a path or a callable, but it is a {type(prior).__name__}.")
    home = str(like.device)
    return _shipped(kind, dims, home) if prior == "learned" else load_prior(kind, prior, dims=dims).to(home)


def resolve(prior: Prior, kind: str, like: Tensor, dims: int = 2) -> Callable[..., Tensor]:
    """Return the `loaded` prior as a function that checks its answers."""
    network = loaded(prior, kind, like, dims)
    parameter, takes_more = _first_weight(network), _takes_two(network)
    dtype = like.dtype if parameter is None else parameter.dtype
    if kind == "denoiser" and not isinstance(network, Denoiser):
        network = _for_grey(network)

    def call(x: Tensor, *more: float | Tensor) -> Tensor:
        device = x.device if parameter is None else parameter.device
        more = tuple(moved(value, device) for value in more if takes_more)
        answer = network(x.to(dtype).to(device), *more)
        return (
            _checked(answer, (len(x), 1, *x.shape[2:]), f"given {tuple(x.shape)}, the prior").to(x.device).to(x.dtype)
        )

    return call


def reconstruction_by(network: Callable[..., Tensor], A: LinearOperator, b: Tensor) -> Tensor:
    """Return ``network(A, b)``, in evaluation mode and on the network's device, for a batch of readings."""
    if not _takes_two(network):
        network = getattr(network, "network", network)  # that of a training module
    if isinstance(network, Denoiser | ShapePrior) or not _takes_two(network):
        raise TypeError(
            f"method= takes a network that is called as network(A, b), which a {type(network).__name__} is not. "
            "Give a denoiser or a shape prior as prior=."
        )
    parameter = _first_weight(network)
    modes = {layer: layer.training for layer in network.modules()} if isinstance(network, nn.Module) else {}
    try:
        for layer in modes:
            layer.training = False
        answer = network(A, b if parameter is None else b.to(parameter.dtype).to(parameter.device))
    finally:
        for layer, mode in modes.items():
            layer.training = mode
    return _checked(answer, (len(b), *A.image_shape), f"given {tuple(b.shape)}, the network").to(b.device).to(b.dtype)


def _first_weight(network: Callable[..., Tensor]) -> Tensor | None:
    return next(network.parameters(), None) if isinstance(network, nn.Module) else None


def _checked(answer: object, shape: tuple[int, ...], subject: str) -> Tensor:
    if not isinstance(answer, Tensor) or answer.shape != shape:
        found = f"shape {tuple(answer.shape)}" if isinstance(answer, Tensor) else f"a {type(answer).__name__}"
        raise ValueError(f"{subject} must return a tensor of {shape}, but gave {found}.")
    if not answer.isfinite().all():
        raise ValueError(f"{subject} returned NaN or infinite values.")
    return answer


def _for_grey(denoiser: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Return a denoiser of one channel. One that turns out to need three gets the image in each."""
    is_colour: bool | None = None

    def in_colour(x: Tensor, *sigma: float | Tensor) -> Tensor:
        # It expects each channel to have noise of its own, of which their mean would hold a third of the variance.
        return denoiser(torch.cat([x] * 3, dim=1), *(math.sqrt(3) * value for value in sigma)).mean(1, keepdim=True)

    def call(x: Tensor, *sigma: float | Tensor) -> Tensor:
        nonlocal is_colour
        if is_colour is not None:
            return (in_colour if is_colour else denoiser)(x, *sigma)
        try:
            answer = denoiser(x, *sigma)
        except (AssertionError, IndexError, RuntimeError, ValueError) as error:
            try:
                answer, is_colour = in_colour(x, *sigma), True
            except Exception:
                error.add_note(f"The prior was given {tuple(x.shape)}, and failed on three channels too.")
                raise error from None
            return answer
        is_colour = isinstance(answer, Tensor) and answer.shape == (len(x), 3, *x.shape[2:])  # by broadcasting
        return in_colour(x, *sigma) if is_colour else answer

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


def check_prior_dims(prior: Callable[..., Tensor], dims: int | None, A: LinearOperator) -> int:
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
    check_dims(prior, dims, "the prior")
    return dims
