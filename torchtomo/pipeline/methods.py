"""A method by name, with its options checked before any work is done."""

import difflib
import inspect
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from .. import samplers, solvers
from ..arguments import check_count
from ..segmentation.request import reconcile
from ..solvers.levels import check_levels
from . import automatic
from .catalogue import METHODS, SAMPLERS, canonical
from .grey import grey_image

_SUPPLIED = {"A", "b", "materials", "method", "ignore", "seed", "callbacks", "resume"}  # by the pipeline


@dataclass(frozen=True)
class Method:
    """How to solve slices: `given` are the user's options, and `estimates` those that were found for a whole stack.

    `is_fbp` also holds for "auto" on a full scan.
    """

    name: str
    materials: int | None
    seed: int
    is_fbp: bool
    given: dict[str, Any]
    estimates: dict[str, Any] = field(default_factory=dict)
    network: Callable[..., Any] | None = None

    @property
    def function(self) -> Callable[..., Any]:
        if self.network is not None:
            from ..learned.calling import reconstruction_by

            return partial(reconstruction_by, self.network)
        if self.name == "auto":
            return automatic.segment if self.materials else grey_image
        return getattr(samplers if self.name in SAMPLERS else solvers, self.name)

    @property
    def defaults(self) -> dict[str, Any]:
        """The keywords that `function` takes, with their defaults."""
        parameters = inspect.signature(self.function).parameters.values()
        defaults = {one.name: one.default for one in parameters if one.name not in ("A", "b", "device")}
        # The pipeline turns a prior into label energies.
        return defaults | {"prior": None} if "label_energies" in defaults else defaults

    @property
    def options(self) -> dict[str, Any]:
        return self.estimates | self.given

    @property
    def is_discrete(self) -> bool:
        """Whether the method itself works with levels. Other methods are thresholded if labels are asked for."""
        return self.materials is not None and "levels" in self.defaults

    @property
    def has_chains(self) -> bool:
        return self.name in SAMPLERS or self.function is automatic.segment

    @property
    def arrays(self) -> tuple[str, ...]:
        """The names of the arrays that it returns."""
        if self.materials is None:
            return ("image",)
        if "reference" in self.given:
            return "image", "labels", "uncertainty", "difference"
        return ("image", "labels", "uncertainty") if self.has_chains else ("image", "labels")

    @property
    def lacks(self) -> set[str]:
        """The options that are still to be estimated, and that the slices of a stack should share."""
        options = set(self.options)
        if self.function is automatic.segment:
            return {"calibration", "noise", "smoothness", "iterations", "blur", "discreteness"} - options
        lacks = set()
        if self.materials and not {"levels", "calibration"} & options:
            lacks.add("calibration" if self.is_discrete else "levels")
        if self.is_discrete and "noise" in self.defaults and "levels" not in options:
            lacks.add("noise")
        if self.name in ("auto", "tv") and not self.is_fbp:
            lacks.add("weight")
        return lacks - options

    def with_estimates(self, estimates: dict[str, Any]) -> "Method":
        """Return the method with more of its options known."""
        return replace(self, estimates=self.estimates | estimates)

    def bytes_per_slice(self, pixels: int, rays: int) -> int:
        """Return about how much memory the method works in, from counts of the float32 arrays that it holds."""
        if self.is_fbp:
            return 4 * (4 * pixels + 12 * rays)
        if self.network is not None:
            return 4 * 80 * (pixels + rays)  # three layers of some tens of channels
        if not self.has_chains:
            return 4 * (16 * pixels + 10 * rays)
        chains = self.given.get("chains") or self.defaults["chains"]
        return 4 * ((24 + 6 * chains) * pixels + (24 + 4 * chains) * rays)

    def bytes_per_volume(self, voxels: int, rays: int) -> int:
        """Return the same for a volume, with its readings."""
        if self.is_fbp:
            return (24 if self.materials else 10) * voxels + 10 * rays
        if self.function is automatic.segment:
            return max(100, 52 + 16 * (self.materials or 0)) * voxels + 4 * 32 * rays
        return self.bytes_per_slice(voxels, rays)


def choose_method(
    name: Any, suits_fbp: Callable[[], bool], materials: int | None, levels: Any, seed: int, options: dict[str, Any]
) -> Method:
    """Return the method that the arguments of `reconstruct` ask for. They may leave it to `suits_fbp`."""
    if any(name is getattr(samplers if one in SAMPLERS else solvers, one) for one in METHODS[1:]):
        name = name.__name__
    network = name if callable(name) else None
    known = canonical(name) if isinstance(name, str) else "network"
    if known not in METHODS and network is None:
        raise ValueError(f"method= (--method) must be one of {', '.join(METHODS)} or a network, but it is {name!r}.")
    given = {key: value for key, value in options.items() if value is not None}
    if levels is not None:
        given["levels"] = check_levels(levels).tolist()
    calibration = as_calibration(given["calibration"]) if "calibration" in given else None
    if calibration and len(given.get("levels", ())) == len(calibration.levels):
        calibration = replace(calibration, levels=given["levels"])  # they win over its own
    if calibration:
        given["calibration"] = calibration.to_dict()
    said = reconcile(materials, given.get("levels"), calibration)
    materials = said.count if said else None
    may_choose = known == "auto" and not materials and not {"weight", "prior"} & set(given)
    is_fbp = known == "fbp" or (may_choose and suits_fbp())
    method = Method(known, materials, check_count("seed", seed, 0, 2**63 - 1), is_fbp, given, network=network)
    _check_options(method)
    return method


def as_calibration(calibration: Any) -> "automatic.Calibration":
    """Return a calibration that may have come through a report."""
    if isinstance(calibration, automatic.Calibration):
        return calibration
    try:
        return automatic.Calibration.from_dict(calibration)
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError("calibration must be the whole entry of that name from the estimates of a report.") from error


def _check_options(method: Method) -> None:
    defaults, parameters = method.defaults, inspect.signature(method.function).parameters
    if method.materials is None and defaults.get("levels") is not None:
        raise ValueError(
            f"{method.name} works with a few materials. Give materials= (--materials) or levels= (--levels)."
        )
    known = sorted(set(defaults) - _SUPPLIED)
    for name, value in method.given.items():
        if name not in (*known, "levels", "calibration"):
            raise ValueError(_unknown_option(method, name, known))
        if name == "prior":
            is_off = value is False and method.function is automatic.segment
            if not (is_off or callable(value) or isinstance(value, str | os.PathLike)):
                raise TypeError(f"prior must be 'learned', a path or a network, but it is a {type(value).__name__}.")
            continue
        if isinstance(value, str) and not re.search(r"\b(str|Literal)\b", str(parameters[name].annotation)):
            raise TypeError(f"{name} takes no text, but it is {value!r}. Give a number, with a decimal point.")
        if getattr(value, "ndim", 0) > (3 if name in ("label_energies", "reference") else 2):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but an option applies to every slice alike. "
                "Give it for one slice, or call the method itself."
            )
    if {"prior", "label_energies"} <= set(method.given):
        raise ValueError("a prior supplies the label energies. Give prior or label_energies, not both.")
    if "chains" in method.given:
        check_count("chains", method.given["chains"], 1, 2**31)


def _unknown_option(method: Method, name: str, known: list[str]) -> str:
    what = f"{method.name} without materials" if method.function is grey_image else method.name
    close = difflib.get_close_matches(name, known, n=1)
    way_out = f"Did you mean {close[0]}?" if close else f"It takes {', '.join(known)}; other methods take others."
    return f"{what} has no option {name!r}. {way_out}"
