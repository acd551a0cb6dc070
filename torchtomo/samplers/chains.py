"""The result of a sampler."""

import json
import os
import zipfile
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices import widened
from ..files import replacing
from ..kernels.samplers.state import State
from .diagnostics import LEAST_DRAWS, MOST_ENERGY_R_HAT, MOST_PIXEL_R_HAT, Diagnostics, diagnose
from .lattice import Lattice

_FORMAT, _VERSION = "torchtomo chains", 1
_KEPT = "kept_"
IMAGE_DRAWS, ENERGY_DRAWS = "draws", "energy_draws"  # kept with `thin`, each (draws, chains * items, ...)


@dataclass(frozen=True, eq=False, repr=False)
class Chains:
    """The final states of a sampler's chains. ``...`` stands for the batch dimensions of the data.

    For volumes, read ``slices, rows, cols`` in place of ``rows, cols``.

    Pass it as ``resume=`` to the call that made it, to go on from here.

    Attributes
    ----------
    method : str
    settings : dict
        The options of the run, with the values that were chosen for those left at None.
    errors : Tensor, ``(chains, ...)``
        Each chain's misfit to the data, as its method defines it. One within the rounding of the data is zero.
    energies : Tensor, ``(chains, ...)``
        What the method minimises: the misfit and any penalty.
    reasons : numpy.ndarray of str, ``(chains, ...)``
        Why each chain stopped: "fitted" (at zero error or the target), "budget", "frozen" (too many rejections),
        "stuck" (no move is possible), "callback" or "interrupted".

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.MatrixOperator(torch.eye(4), (2, 2), (4,))
    >>> chains = tt.part(A, torch.tensor([1.0, 1, 0, 0]), chains=3)
    >>> chains.images.shape, chains.errors.tolist(), chains.reasons.tolist()
    (torch.Size([3, 2, 2]), [0.0, 0.0, 0.0], ['fitted', 'fitted', 'fitted'])
    """

    method: str
    settings: dict[str, Any]
    errors: Tensor
    energies: Tensor
    reasons: np.ndarray
    _state: State
    _levels: Tensor | None
    _kept: dict[str, Tensor]
    _image_shape: tuple[int, ...]
    _dtype: torch.dtype

    def __repr__(self) -> str:
        names, counts = np.unique(self.reasons, return_counts=True)
        reasons = ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        if IMAGE_DRAWS in self._kept:
            reasons += f"; {len(self._kept[IMAGE_DRAWS])} draws, {'mixed' if self.mixed.all() else 'not mixed'}"
        errors = f"{self.errors.min():.4g} to {self.errors.max():.4g}"
        return (
            f"<Chains of {self.method}: images {(*self.errors.shape, *self._image_shape)}, errors {errors}; {reasons}>"
        )

    def _reported(self, values: Tensor) -> Tensor:
        """Shape one row per state to ``(chains, ...)``, on the device of the data."""
        return values[: self.errors.numel()].reshape(*self.errors.shape, *values.shape[1:]).to(self.errors.device)

    @property
    def labels(self) -> Tensor:
        """The index of each pixel's level, uint8, ``(chains, ..., rows, cols)``."""
        if self._levels is None:
            raise AttributeError(f"{self.method} samples grey values, so its chains have no labels; use images.")
        return Lattice(self._image_shape).unframe(self._reported(self._state.image)).clone()

    @cached_property
    def images(self) -> Tensor:
        """Each chain's image in attenuation per length, ``(chains, ..., rows, cols)``."""
        if self._levels is not None:
            return self._levels.to(self._dtype).to(self.errors.device)[self.labels.int()]
        return Lattice(self._image_shape).unframe(self._reported(self._state.image.to(self._dtype))).clone()

    @property
    def best(self) -> Tensor:
        """For each item of the batch, the image of the chain with the lowest error, ``(..., rows, cols)``."""
        chain = self.errors.argmin(0, keepdim=True)
        return self.images.take_along_dim(chain.view(*chain.shape, *[1] * len(self._image_shape)), 0)[0]

    @property
    def mean(self) -> Tensor:
        """The average over chains, ``(..., rows, cols)``."""
        return self.images.mean(0)

    @property
    def std(self) -> Tensor:
        """The standard deviation over chains, ``(..., rows, cols)``. It is zero for a single chain."""
        return self.images.std(0, correction=0)

    @property
    def probabilities(self) -> Tensor:
        """How often each pixel has each label, ``(..., levels, rows, cols)``.

        The average is over the final images or, for `gibbs` with ``burn_in``, over all sweeps after that.
        """
        axis = -1 - len(self._image_shape)
        if "visits" in self._kept and self._kept["visits"].any():
            counts = Lattice(self._image_shape).unframe(self._kept["visits"]).to(self.errors.device)
            counts = counts.reshape(*self.errors.shape[1:], *counts.shape[1:])
        else:
            labels = self.labels
            counts = torch.stack([(labels == label).sum(0) for label in range(len(self.settings["levels"]))], axis)
        return (widened(counts) / counts.sum(axis, keepdim=True)).to(self._dtype)

    def _drawn(self, name: str) -> Tensor:
        if name not in self._kept:
            raise AttributeError(f"this run of {self.method} kept no draws; pass thin= to keep some.")
        return self._kept[name].unflatten(1, self.errors.shape).transpose(0, 1)

    @property
    def draws(self) -> Tensor:
        """The images that ``thin`` kept, on the CPU, ``(chains, draws, ..., rows, cols)``.

        A chain that stops before the others repeats its last image.
        """
        if self._levels is None:
            return self._drawn(IMAGE_DRAWS).to(self._dtype, copy=True)
        return self._levels.to("cpu", self._dtype)[self._drawn(IMAGE_DRAWS).int()]

    @property
    def energy_draws(self) -> Tensor:
        """The energies of the `draws`, float64, ``(chains, draws, ...)``."""
        return self._drawn(ENERGY_DRAWS).clone()

    @cached_property
    def _of_pixels(self) -> Diagnostics:
        return diagnose(self._drawn(IMAGE_DRAWS))

    @cached_property
    def _of_energy(self) -> Diagnostics:
        return diagnose(self._drawn(ENERGY_DRAWS))

    @property
    def r_hat(self) -> Tensor:
        """The rank-normalised split R-hat of each pixel's `draws`, ``(..., rows, cols)``.

        It is near 1 where the chains agree, and NaN where all draws are equal or there are fewer than four.
        """
        return self._of_pixels.r_hat

    @property
    def ess(self) -> Tensor:
        """The bulk effective sample size of each pixel's `draws`, over all chains, ``(..., rows, cols)``."""
        return self._of_pixels.ess

    @property
    def energy_r_hat(self) -> Tensor:
        """The R-hat of the `energy_draws`, ``(...)``."""
        return self._of_energy.r_hat

    @property
    def energy_ess(self) -> Tensor:
        """The effective sample size of the `energy_draws`, ``(...)``."""
        return self._of_energy.ess

    @property
    def mixed(self) -> Tensor:
        """Whether there are four `draws` or more, and R-hat is at most 1.05 for the energy and 1.1 in all pixels.

        Its shape is ``(...)``. Chains that all stay in one mode pass, so start them apart.
        """
        pixels = (self.r_hat > MOST_PIXEL_R_HAT).flatten(-len(self._image_shape)).any(-1)
        return ~(pixels | (self.energy_r_hat > MOST_ENERGY_R_HAT)) & (len(self._kept[IMAGE_DRAWS]) >= LEAST_DRAWS)

    @property
    def evaluations(self) -> Tensor:
        """How many moves each chain computed the error of, ``(chains, ...)``."""
        return self._reported(self._state.evaluations).clone()

    @property
    def proposals(self) -> Tensor:
        """The evaluations, and the moves that `part`'s neighbour test rejected without one, ``(chains, ...)``."""
        return self._reported(self._state.evaluations + self._state.screened)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the run."""
        return bool((self.reasons == "interrupted").any())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the chains to a NumPy archive at `path`. An earlier file is replaced only once this one is whole."""
        header = {"format": _FORMAT, "version": _VERSION, "method": self.method, "settings": self.settings}
        header |= {"image_shape": self._image_shape, "dtype": str(self._dtype).removeprefix("torch.")}
        tensors = self._state._asdict() | {"errors": self.errors, "energies": self.energies}
        tensors |= {"levels": self._levels} | {_KEPT + name: tensor for name, tensor in self._kept.items()}
        arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items() if tensor is not None}
        with replacing(path) as file:
            np.savez_compressed(file, header=json.dumps(header), reasons=self.reasons, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Chains":
        """Read chains that `save` wrote, onto the CPU. Nothing in the file is unpickled."""
        damaged = ValueError(f"{path} is not a whole file from Chains.save; it may be truncated or of another kind.")
        with Path(path).expanduser().open("rb") as file:
            try:
                arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
                header = json.loads(str(arrays.pop("header")))
                kind, version = header["format"], header["version"]
            except (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, TypeError, ValueError) as error:
                raise damaged from error
        if kind != _FORMAT:
            raise damaged
        if version != _VERSION:
            raise ValueError(f"{path} has format version {version}, but this torchtomo reads {_VERSION}; upgrade it.")
        try:
            reasons = arrays.pop("reasons")
            tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
            return cls(
                method=header["method"],
                settings=header["settings"],
                errors=tensors["errors"],
                energies=tensors["energies"],
                reasons=reasons,
                _state=State(*(tensors[name] for name in State._fields)),
                _levels=tensors.get("levels"),
                _kept={name.removeprefix(_KEPT): tensor for name, tensor in tensors.items() if name.startswith(_KEPT)},
                _image_shape=tuple(header["image_shape"]),
                _dtype=getattr(torch, header["dtype"]),
            )
        except (AttributeError, KeyError, TypeError) as error:
            raise damaged from error
