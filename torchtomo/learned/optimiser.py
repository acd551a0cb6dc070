"""An optimiser that gets further than Adam in the few thousand steps that a CPU affords."""

from collections import defaultdict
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
            alike = defaultdict(list)
            for weight in group["params"]:
                if weight.grad is not None and weight.ndim > 1 and min(len(weight), weight[0].numel()) >= _LEAST_SIDE:
                    alike[weight.shape, weight.device].append(weight)
                    hidden.append((weight, weight.grad))
            for weights in alike.values():
                self._orthogonal_step(weights, group["lr"], group["weight_decay"])
        for weight, _ in hidden:
            weight.grad = None
        super().step()
        for weight, gradient in hidden:
            weight.grad = gradient
        return loss

    @torch.no_grad()
    def _orthogonal_step(self, weights: list[Any], rate: float, decay: float) -> None:
        """Step layers of one shape together, which saves a GPU most of the launches."""
        for weight in weights:
            if not self.state[weight]:
                self.state[weight].update(step=torch.zeros((), device="cpu"), momentum=torch.zeros_like(weight))
        gradients, momenta = [weight.grad for weight in weights], [self.state[one]["momentum"] for one in weights]
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        matrices = torch.stack(gradients).lerp_(torch.stack(momenta), _MOMENTUM).flatten(2)
        tall = matrices.shape[1] > matrices.shape[2]
        x = (matrices.mT if tall else matrices) / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
        x = x.bfloat16() if has_fast_bfloat16(x.device) else x
        first, third, fifth = _NEWTON_SCHULZ
        for _ in range(5):
            gram = x @ x.mT
            x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=third, alpha=fifth), x, beta=first)
        updates = (x.mT if tall else x).to(matrices.dtype).reshape(-1, *weights[0].shape).unbind()
        torch._foreach_mul_(weights, 1 - rate * decay)
        torch._foreach_add_(weights, updates, alpha=-rate * 0.2 * max(matrices.shape[1:]) ** 0.5)


def has_fast_bfloat16(device: torch.device) -> bool:
    """Say whether the device multiplies in bfloat16 natively. Where it is emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
