"""An optimiser that gets further than Adam in the few thousand steps that a CPU affords."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_LEAST_SIDE = 16


class Muon(torch.optim.AdamW):
    """Keller Jordan's Muon for wide layers, which steps along the orthogonalised momentum, and AdamW for the rest.

    ``torch.optim.Muon`` takes neither convolutions nor biases. Steps are scaled to the size of AdamW's.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, lr, betas=(0.9, 0.99), weight_decay=0.02)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        hidden = []
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None and weight.ndim > 1 and min(len(weight), weight[0].numel()) >= _LEAST_SIDE:
                    self._orthogonal_step(weight, weight.grad, group["lr"], group["weight_decay"])
                    hidden.append((weight, weight.grad))
                    weight.grad = None
        super().step()
        for weight, gradient in hidden:
            weight.grad = gradient
        return loss

    @torch.no_grad()
    def _orthogonal_step(self, weight: Tensor, gradient: Tensor, rate: float, decay: float) -> None:
        state = self.state[weight]
        if not state:
            state.update(step=torch.zeros((), device="cpu"), momentum=torch.zeros_like(weight))
        matrix = gradient.lerp(state["momentum"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM).flatten(1)
        tall = matrix.shape[0] > matrix.shape[1]
        x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
        x = x.bfloat16() if has_fast_bfloat16(x.device) else x
        first, third, fifth = _NEWTON_SCHULZ
        for _ in range(5):
            gram = x @ x.T
            x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=third, alpha=fifth), x, beta=first)
        update = (x.T if tall else x).reshape(weight.shape)
        weight.mul_(1 - rate * decay).add_(update, alpha=-rate * 0.2 * max(matrix.shape) ** 0.5)


def has_fast_bfloat16(device: torch.device) -> bool:
    """Say whether the device multiplies in bfloat16 natively. Where it is emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
