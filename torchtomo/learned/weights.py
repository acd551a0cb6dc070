"""Files that hold a prior: its weights, its architecture and a format version. Loading one runs no code from it."""

import os
import warnings
from pathlib import Path
from typing import Any

import torch

from ..arguments import check_count
from ..files import replacing
from .priors import Denoiser, ShapePrior

SHIPPED = Path(__file__).parent / "shipped"

_FORMAT, _VERSION = "torchtomo prior", 1
_NETWORKS: dict[str, type[Denoiser] | type[ShapePrior]] = {"denoiser": Denoiser, "shapes": ShapePrior}
_MOST_LEVELS = 8


def save_prior(network: Denoiser | ShapePrior, path: str | os.PathLike[str], *, half: bool = False) -> None:
    """Write a network for `load_prior`, ``reconstruct(prior=path)`` and ``--prior``.

    Parameters
    ----------
    network : Denoiser or ShapePrior
    path : path
        It is replaced only once the new file is complete.
    half : bool
        Store float16, for half the size.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_prior(Denoiser(widths=(8, 16)), f"{folder}/mine.pt")
    ...     load_prior("denoiser", f"{folder}/mine.pt").architecture
    {'widths': [8, 16]}
    """
    kind = next((name for name, cls in _NETWORKS.items() if type(network) is cls), None)
    if kind is None:
        raise TypeError(
            f"save_prior writes a Denoiser or a ShapePrior, not a {type(network).__name__}. "
            "Save the state_dict of another network with torch.save."
        )
    dtype = torch.float16 if half else torch.float32
    weights = {name: value.detach().to("cpu", dtype).contiguous() for name, value in network.state_dict().items()}
    contents = {"format": _FORMAT, "version": _VERSION, "kind": kind, "architecture": network.architecture}
    with replacing(path) as file:
        torch.save({**contents, "weights": weights}, file)


def load_prior(
    kind: str, path: str | os.PathLike[str] | None = None, *, dims: int | None = None
) -> Denoiser | ShapePrior:
    """Return a trained network, on the CPU and ready to apply. ``requires_grad_()`` readies it for more training.

    Parameters
    ----------
    kind : {"denoiser", "shapes"}
    path : path, optional
        A file from `save_prior` or ``torchtomo train``. By default the weights that come with the package.
    dims : {2, 3}, optional
        Whether it has to serve slices or volumes. By default the shipped one is for slices. A denoiser for slices
        serves volumes too.

    Examples
    --------
    >>> type(load_prior("shapes")).__name__
    'ShapePrior'
    """
    if kind not in _NETWORKS:
        raise ValueError(f"kind must be 'denoiser' or 'shapes', but it is {kind!r}.")
    dims = None if dims is None else check_count("dims", dims, 2, 3)
    path = shipped_path(kind, dims or 2) if path is None else Path(path).expanduser()
    contents = _read(path)
    if contents.get("kind") != kind:
        raise ValueError(f"{path} holds a prior of the kind {contents.get('kind')!r}, but {kind!r} is needed here.")
    try:
        if len(contents["architecture"]["widths"]) > _MOST_LEVELS:
            raise ValueError("too many levels")
        # No memory is spent on an architecture until the weights have been found to fit it.
        with torch.device("meta"):
            network = _NETWORKS[kind](**contents["architecture"])
        network.load_state_dict({name: value.float() for name, value in contents["weights"].items()}, assign=True)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"the weights in {path} do not fit the architecture that it states.") from error
    if not all(value.isfinite().all() for value in network.parameters()):
        raise ValueError(f"the weights in {path} hold NaN or infinite values. Train again at a lower learning rate.")
    if dims is not None:
        check_dims(network, dims, str(path))
    return network.eval().requires_grad_(False)


def shipped_path(kind: str, dims: int) -> Path:
    """Return where the package keeps its weights. Those for slices stand in where it has none for volumes."""
    return path if dims == 3 and (path := SHIPPED / f"{kind}3d.pt").exists() else SHIPPED / f"{kind}.pt"


def check_dims(network: object, dims: int, name: str) -> None:
    """Refuse a shape prior for slices where volumes are to be served, and any prior for volumes on slices."""
    if isinstance(network, Denoiser) and network.dims > dims:
        raise ValueError(f"{name} is a denoiser for volumes, but these are slices. Train one with --dims 2.")
    if isinstance(network, ShapePrior) and network.dims != dims:
        own, needed = ("slices", "volumes") if dims == 3 else ("volumes", "slices")
        raise ValueError(f"{name} is a shape prior for {own}, but these are {needed}. Train one with --dims {dims}.")


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"the prior {path} is not a file. Name a prior.pt that `torchtomo train` wrote.")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # The unpickler raises whatever the bytes lead it to.
            raise ValueError(f"{path} is not a prior: it is damaged, or holds something else than weights.") from error
    if not isinstance(contents, dict) or contents.get("format") != _FORMAT:
        checkpoint = isinstance(contents, dict) and "pytorch-lightning_version" in contents
        found = "a training checkpoint; name the prior.pt beside it" if checkpoint else "not a file from save_prior"
        raise ValueError(f"{path} is {found}.")
    if contents.get("version") != _VERSION:
        raise ValueError(
            f"{path} has format version {contents.get('version')!r}, but this torchtomo reads version {_VERSION}."
        )
    return contents
