"""Callbacks that watch a solver or a sampler, and may stop it."""

from .callback import Callback, Callbacks, Monitor, Step
from .early_stop import EarlyStop
from .history import History
from .progress_bar import ProgressBar
from .tensor_board import TensorBoard

__all__ = ["Callback", "Callbacks", "EarlyStop", "History", "Monitor", "ProgressBar", "Step", "TensorBoard"]
