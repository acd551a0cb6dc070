"""RTK's projector, back-projector and FDK for one of our cone beams, on our arrays.

RTK turns about its y axis, so our (x, y, z) is its (x, -z, y). Its arrays are (z, y, x) and (views, rows, bins), with
y and the rows counting upwards.
"""

import itk
import numpy as np
import torch
from itk import RTK

Image = itk.Image[itk.F, 3]


class Rtk:
    """Each method sets up a filter on an array, and returns the call that runs it and gives the result."""

    def __init__(self, beam, grid, threads=1):
        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
        self.beam, self.grid, self.geometry = beam, grid, RTK.ThreeDCircularProjectionGeometry.New()
        for source, centre, right, down in beam.poses().numpy()[..., [0, 2, 1]] * [1, 1, -1]:
            points = (itk.Point[itk.D, 3](point.tolist()) for point in (source, centre))
            axes = (itk.Vector[itk.D, 3]((axis / np.linalg.norm(axis)).tolist()) for axis in (right, -down))
            if not self.geometry.AddProjection(*points, *axes):
                raise ValueError("RTK cannot describe this beam.")

    def forward(self, x):
        """Joseph's projector."""
        projector = RTK.JosephForwardProjectionImageFilter[Image, Image].New()
        return self._call(projector, self._data(torch.zeros(self.beam.shape)), self._volume(x))

    def back(self, b):
        """The voxel-driven back-projection, which is no adjoint."""
        return self._call(RTK.BackProjectionImageFilter[Image, Image].New(), self._empty(), self._data(b))

    def adjoint(self, b):
        """The transpose of `forward`."""
        return self._call(RTK.JosephBackProjectionImageFilter[Image, Image].New(), self._empty(), self._data(b))

    def fdk(self, b, short=False):
        """FDK with the plain ramp, of a full turn or with Parker's weights."""
        data = self._data(b)
        if short:
            parker = RTK.ParkerShortScanImageFilter[Image].New(Input=data, Geometry=self.geometry)
            parker.Update()
            data = itk.image_duplicator(parker.GetOutput())
        return self._call(RTK.FDKConeBeamReconstructionFilter[Image].New(), self._empty(), data)

    def sart(self, b, iterations):
        """SART, a view at a time, with values kept positive."""
        method = RTK.SARTConeBeamReconstructionFilter[Image, Image].New()
        method.SetNumberOfIterations(iterations)
        method.SetEnforcePositivity(True)
        return self._call(method, self._empty(), self._data(b))

    def _call(self, method, start, given):
        method.SetGeometry(self.geometry)

        def call():
            # The filters add to their first input, in place.
            fresh = itk.image_duplicator(start)
            method.SetInput(0, fresh)
            method.SetInput(1, given)
            method.Update()
            return torch.from_numpy(itk.array_view_from_image(method.GetOutput())).transpose(0, 1).flip(0)

        return call

    def _empty(self):
        return self._volume(torch.zeros(self.grid.shape))

    def _volume(self, x):
        return _image(x, [self.grid.pixel_size] * 3)

    def _data(self, b):
        return _image(b, [self.beam.bin_size, self.beam.row_size, 1.0])


def _image(array, spacing):
    array = array.float().flip(0).transpose(0, 1).contiguous().numpy()
    image = itk.image_from_array(array)
    image.SetSpacing(spacing)
    image.SetOrigin([(1 - count) / 2 * step for count, step in zip(array.shape[::-1], spacing, strict=True)])
    return image
