"""Networks, learned priors and their training. They need the extra ``learned``."""

from importlib.util import find_spec

import lazy_loader

if _missing := [name for name in ("lightning", "torchvision") if find_spec(name) is None]:
    raise ModuleNotFoundError(
        f'learned priors need {" and ".join(_missing)}: in torchtomo\'s folder, run pip install ".[learned]".',
        name=_missing[0],
    )

# Lightning and deepinv take seconds to import, and applying a prior needs neither.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
