"""Turn settings and figures into what JSON can hold."""

import hashlib
import math
from typing import Any

import numpy as np
import torch

_LONGEST_LIST = 256  # values of an array that are written out


def plain(value: Any) -> Any:
    """Return `value` in the types of strict JSON. A large array becomes its shape and a digest."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    if isinstance(value, np.ndarray | np.generic):
        if value.size > _LONGEST_LIST:
            return f"array of shape {value.shape}, sha256 {hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
        value = value.tolist()
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(getattr(value, "__qualname__", value))
