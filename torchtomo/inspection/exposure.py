"""A tube, a dose and a part's materials, as a spectrum and attenuations."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arguments import check_number

_ENERGIES = 16  # bands of the spectrum
_VOLTAGES = (10, 800)  # kV; the tables end at 800 keV
# Typical compositions and densities in g/cm³, of what xraydb's own list lacks or spells otherwise.
_MATERIALS = {
    "aluminium": "Al:2.7",
    "magnesium": "Mg:1.74",
    "steel": "Fe:7.85",
    "stainless": "Fe70Cr20Ni10:7.95",
    "brass": "Cu65Zn35:8.5",
    "inconel": "Ni53Cr21Fe20Nb3Mo2Ti:8.19",
    "alumina": "Al2O3:3.95",
    "glass": "SiO2:2.2",
    "abs": "C15H17N:1.05",
    "acrylic": "C5H8O2:1.18",
    "nylon": "C6H11NO:1.14",
    "pla": "C3H4O2:1.24",
    "polyethylene": "C2H4:0.95",
    "ptfe": "C2F4:2.2",
}


@dataclass(frozen=True, kw_only=True)
class Exposure:
    """What a simulated part is made of, and how it is exposed.

    The spectrum is Kramers' law behind the filter, without characteristic lines, and the detector counts every photon.
    Attenuations are those of Elam, Ravel and Sieber (2002), from xraydb.

    Parameters
    ----------
    materials : str or sequence of str
        One for the part, or one for each mesh of an assembly. Each is a name such as "steel", "titanium" or "nylon", or
        a formula with its density in g/cm³, such as "Al2O3:3.95".
    kilovolts : float
        The tube's voltage.
    filter : str
        A material and its thickness in mm.
    photons : float
        The dose: what a pixel counts in one view of the open beam.
    blur : float
        The standard deviation of the detector's response, in its pixels.
    scatter : float
        The share of the photons that the part stops which reach the detector as a veil.

    Examples
    --------
    >>> attenuation, weights = Exposure(materials="steel", kilovolts=200, filter="copper:1").spectrum()
    >>> round(float(weights @ np.exp(-attenuation[0] * 10.0)), 2)  # what passes 10 mm
    0.08
    """

    materials: str | Sequence[str] = "aluminium"
    kilovolts: float = 120.0
    filter: str = "aluminium:2"
    photons: float = 30_000.0
    blur: float = 0.7
    scatter: float = 0.01

    def __post_init__(self) -> None:
        if not _VOLTAGES[0] <= check_number("kilovolts= (--kilovolts)", self.kilovolts) <= _VOLTAGES[1]:
            raise ValueError(f"kilovolts= (--kilovolts) must be from 10 to 800, but it is {self.kilovolts:g}.")
        check_number("photons= (--photons)", self.photons, 1e9, positive=True)
        check_number("blur= (--blur)", self.blur, 20)
        check_number("scatter= (--scatter)", self.scatter, 1)

    def spectrum(self, bodies: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return the attenuation per mm, (bodies, energies), and each energy's share of the open beam, (energies,)."""
        names = [self.materials] if isinstance(self.materials, str) else list(self.materials)
        if len(names) not in (1, bodies):
            raise ValueError(f"{len(names)} materials are named, but the model has {bodies} meshes. Name one for each.")
        material, _, thickness = self.filter.rpartition(":")
        if not (material and _number(thickness) >= 0):
            raise ValueError(f"filter= (--filter) must be a material and mm, as 'copper:0.5', but is {self.filter!r}.")
        energies = self.kilovolts * (np.arange(_ENERGIES) + 1.5) / (_ENERGIES + 1)
        exponents = np.log(self.kilovolts / energies - 1) - float(thickness) * attenuation(material, energies)
        weights = np.exp(exponents - exponents.max())
        table = np.stack([attenuation(name, energies) for name in names])
        return table.repeat(bodies // len(names), 0), weights / weights.sum()


def attenuation(material: str, energies: np.ndarray) -> np.ndarray:
    """Return the attenuation per mm at energies in keV."""
    import xraydb

    formula, colon, density = _MATERIALS.get(material.strip().lower(), material.strip()).partition(":")
    if not colon and (listed := xraydb.find_material(formula)):
        formula, density = listed.formula, str(listed.density)
    try:
        if _number(density) > 0 and xraydb.chemparse(formula):
            return xraydb.material_mu(formula, 1000 * energies, density=float(density)) / 10
    except (IndexError, ValueError):
        pass
    close = difflib.get_close_matches(material.lower(), [*_MATERIALS, *xraydb.get_materials()], 1)
    raise ValueError(
        f"the material {material!r} is not known. Name one such as {close[0] if close else 'steel'}, or give a formula "
        "and its density in g/cm³, such as Al2O3:3.95."
    )


def _number(text: str) -> float:
    """Return a finite number, or else NaN."""
    try:
        return float(text) if np.isfinite(float(text)) else np.nan
    except ValueError:
        return np.nan
