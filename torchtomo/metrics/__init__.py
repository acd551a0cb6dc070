"""Measures of a reconstruction's quality. Each takes a batch and returns one value for every image in it."""

from .errors import projection_error, psnr, relative_mean_error, rmse, ssim
from .resolution import blur_mtf, gap_mtf, resolution_limit
from .segmentation import mcc, otsu

__all__ = [
    "blur_mtf",
    "gap_mtf",
    "mcc",
    "otsu",
    "projection_error",
    "psnr",
    "relative_mean_error",
    "resolution_limit",
    "rmse",
    "ssim",
]
