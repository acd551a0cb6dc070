"""X-ray tomography from few views: differentiable projectors, solvers and discrete samplers."""

import lazy_loader

__version__ = "0.2.0"

# The public names are listed in __init__.pyi and load on first use, so that `torchtomo --help` imports no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
