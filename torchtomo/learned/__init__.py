"""Networks, learned priors and their training. Training needs the extra ``learned``."""

from typing import Any

import lazy_loader

# Lightning and deepinv take seconds to import, and applying a prior needs neither.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    try:
        return _load(name)
    except ModuleNotFoundError as error:
        if (package := str(error.name).partition(".")[0]) not in ("lightning", "torchvision"):
            raise
        message = f'{name} needs {package}: in torchtomo\'s folder, run pip install ".[learned]".'
        raise ModuleNotFoundError(message, name=package) from None
