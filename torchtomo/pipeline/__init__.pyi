from . import automatic as automatic
from .batch import Part as Part
from .batch import inspect_batch as inspect_batch
from .products.measurements import Measurement as Measurement
from .reconstruction import Reconstruction as Reconstruction
from .run import reconstruct as reconstruct
