"""Make a linear kernel and its transpose known to autograd, torch.func and torch.compile."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def linear_op(
    name: str, constants: str, kernel: Callable[..., Tensor], shape: Callable[..., Any]
) -> Callable[..., Tensor]:
    """Register ``kernel(x, adjoint, *constants)`` as a torch operator, and return it in differentiable form.

    The kernel must be linear in ``x``, treat leading dimensions as a batch, and apply its own transpose when
    ``adjoint`` is flipped. ``constants`` is the schema of its other arguments, and ``shape`` takes the same arguments
    and returns the result's shape, or a new tensor like the result if that may not be contiguous.
    """
    qualified = f"torchtomo::{name}"
    # torch.library.custom_op would do the same, but imports the compiler on the first call, which takes over a second.
    torch.library.define(qualified, f"(Tensor x, bool adjoint, {constants}) -> Tensor")
    torch.library.impl(qualified, "default", kernel)
    op = getattr(torch.ops.torchtomo, name).default

    @torch.library.register_fake(qualified)
    def _(x: Tensor, *rest: Any) -> Tensor:
        return like if isinstance(like := shape(x, *rest), Tensor) else x.new_empty(like)

    @torch.library.register_vmap(qualified)
    def _(info: Any, dims: tuple[Any, ...], x: Tensor, *rest: Any) -> tuple[Tensor, int]:
        if any(isinstance(dim, int) for dim in dims[1:]):
            raise NotImplementedError("vmap can run over images and sinograms, but not over an operator's geometry.")
        return op(x.movedim(dims[0], 0), *rest), 0

    class Linear(torch.autograd.Function):
        generate_vmap_rule = True

        # The constants come as one tuple, because torch.compile cannot trace a forward that takes *args.
        @staticmethod
        def forward(x: Tensor, adjoint: bool, rest: tuple[Any, ...]) -> Tensor:
            return op(x, adjoint, *rest)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
            ctx.adjoint, ctx.rest = inputs[1:]

        @staticmethod
        def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
            return apply(gradient, not ctx.adjoint, *ctx.rest), None, None

    # torch.compile refuses a function that defines jvp, so only eager code gets forward-mode derivatives.
    class EagerLinear(Linear):
        @staticmethod
        def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
            return apply(tangent, ctx.adjoint, *ctx.rest)

    def apply(x: Tensor, adjoint: bool, *rest: Any) -> Tensor:
        if torch.compiler.is_compiling():
            return Linear.apply(x, adjoint, rest)
        # An autograd.Function costs more than projecting a small image, so it is left out where nothing would use it.
        return EagerLinear.apply(x, adjoint, rest) if _is_followed(x) else op(x, adjoint, *rest)

    return apply


def _is_followed(x: Tensor) -> bool:
    """Tell whether autograd, in either mode, or a transform of torch.func may ask for derivatives."""
    return (
        (x.requires_grad and torch.is_grad_enabled())
        or torch._C._are_functorch_transforms_active()
        or forward_ad.unpack_dual(x).tangent is not None
    )
