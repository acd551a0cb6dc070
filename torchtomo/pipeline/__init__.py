"""The main job: from a scan to an image, a segmentation or a volume, with what is not given estimated from the data."""

import lazy_loader

# Names load on first use, so that `pipeline.automatic` can be imported without the readers and writers.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
