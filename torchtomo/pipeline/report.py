"""The record of a reconstruction: what it was given, what it estimated and how well it fits."""

import dataclasses
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..geometry.base import BaseBeam
from ..scans.readings import repair_warning
from ..segmentation.directions import is_dense
from ..verdict import Finding, worst
from . import automatic
from .catalogue import canonical
from .coverage import Cut, about_cuts, about_lines, gather
from .grids import grid_record, plane_of
from .job import Job
from .plain import plain

REPORT = "report.json"

_FORMAT, _VERSION = "torchtomo-report", 2  # in 1 a grid had square pixels about the origin, and no part was cut
_POOR_FIT = 0.2  # of a grey-valued image; a segmentation judges its own
_FEW_SLICES = 8  # fewer are a sample of a part, and nobody takes them for all of it
_LARGEST = 2**26  # bytes
_NEEDED = {"method": str} | dict.fromkeys(("given", "estimates", "grid", "scan", "files"), dict)


def describe(job: Job) -> dict[str, Any]:
    """Return the part of the report that is known before the run, and that a resumed run must share."""
    scan, method, own = job.scan, job.method, job.description()
    beam = own.pop("beam")
    return plain(
        {
            "method": method.name,
            "materials": method.materials,
            "seed": method.seed,
            "model": job.model,
            "given": method.given,
            "grid": grid_record(job.grid, job.shape, scan.unit),
            "beam": beam_record(beam),
            "preprocessing": scan.steps,
            **own,
        }
    )


def beam_record(beam: BaseBeam) -> dict[str, Any]:
    """Return what a report says of a beam."""
    geometry = {field.name: getattr(beam, field.name) for field in dataclasses.fields(beam) if field.name != "angles"}
    degrees = [round(angle, 9) for angle in beam.angles.rad2deg().tolist()]
    return plain({"type": type(beam).__name__, "n_views": beam.n_views, **geometry, "degrees": degrees})


def make_report(job: Job, figures: dict[range, Any], seconds: float) -> dict[str, Any]:
    """Return the report of a run whose chunks gave these `figures`."""
    scan = job.scan
    figures = dict(sorted(figures.items(), key=lambda item: item[0].start))
    chunks = list(figures.values())
    misfit = sum(chunk["residual"] ** 2 * chunk["signal"] for chunk in chunks if chunk["signal"])
    repaired = sum(chunk["repaired"] for chunk in chunks)
    middle = chunks[len(chunks) // 2]
    estimates = job.method.estimates or middle["estimates"]
    cuts, unmeasured = gather(chunks)
    findings = [*_findings(figures), *_about_cuts(job, cuts), *about_lines(unmeasured)]
    if "pixels" in chunks[0] and not any(sum(chunk["pixels"][1:]) for chunk in chunks):
        sentence = "No pixel has a material: the part lies beyond the grid, the scan is empty, or the levels are wrong."
        findings.append(Finding("doubtful", sentence))
    report: dict[str, Any] = {
        "verdict": None,
        "reasons": [],
        "format": _FORMAT,
        "format_version": _VERSION,
        "torchtomo_version": __version__,
        "residual": math.sqrt(misfit / (sum(chunk["signal"] for chunk in chunks) or 1)),
        "levels": middle["settings"]["levels"] if job.method.materials else None,
        "fractions": None,
        "expected_wrong_pixels": None,
        "cut": sorted({cut.label for cut in cuts}),
        "warnings": [
            *scan.warnings,
            *([repair_warning(repaired)] if repaired else []),
            *(one.sentence for one in findings),
        ],
        "estimates": {name: value for name, value in estimates.items() if name not in job.method.given},
        "settings": middle["settings"],
        **describe(job),
        "scan": {"files": scan.files, "shape": scan.shape, "found": scan.found, "assumed": scan.assumed},
        "chunks": [{"slices": [done.start, done.stop], "residual": figures[done]["residual"]} for done in figures],
        "seconds": round(seconds, 2),
    }
    if job.method.name == "auto" and not job.method.materials and report["residual"] > _POOR_FIT:
        report["warnings"].append(_unexplained(report["residual"]))
    findings = [*(Finding(*doubt) for doubt in scan._doubts), *findings, *_about_the_method(job, report["residual"])]
    doubts = sorted((one for one in findings if one.verdict != "sound"), key=lambda one: one.verdict != "failed")
    report["verdict"], report["reasons"] = worst(one.verdict for one in doubts), [one.sentence for one in doubts]
    if "pixels" in chunks[0]:
        report["fractions"] = np.sum([chunk["pixels"] for chunk in chunks], 0) / math.prod(job.shape)
    if "wrong_pixels" in chunks[0]:
        report["expected_wrong_pixels"] = sum(chunk["wrong_pixels"] for chunk in chunks)
    if pores := [chunk["settings"]["smallest_pore"] for chunk in chunks if "smallest_pore" in chunk["settings"]]:
        report["smallest_pore"] = max(pores)
    if "different_pixels" in chunks[0]:
        report["different_pixels"] = sum(chunk["different_pixels"] for chunk in chunks)
    if unseen := sum(chunk.get("unseen_pixels", 0) for chunk in chunks):
        report["unseen_pixels"] = unseen
    return plain(report)


def report_bytes(report: dict[str, Any]) -> bytes:
    """Return a report as JSON, with each list of numbers on one line."""
    text = json.dumps(report, indent=2, allow_nan=False)
    # A string holds no real line break, so this cannot match inside one.
    return (re.sub(r"\[\n[-+\d.e,\s]+\]", lambda match: json.dumps(json.loads(match[0])), text) + "\n").encode()


def read_report(path: Path) -> dict[str, Any]:
    """Read a report, given its path or its folder's."""
    path = path.expanduser()
    path = path / REPORT if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"there is no {path}, so no finished result. If a run was cut short, repeat it.")
    try:
        report = json.loads(path.read_bytes()) if path.stat().st_size <= _LARGEST else None
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not valid JSON: {error}. Mend it, or name the {REPORT} of a result.") from None
    except (RecursionError, ValueError):
        report = None
    if not isinstance(report, dict) or report.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a report of torchtomo. Name the {REPORT} of a result.")
    if report.get("format_version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"{path} has format version {report.get('format_version')}, but this reads up to {_VERSION}. "
            "Upgrade torchtomo."
        )
    if lost := [key for key, kind in _NEEDED.items() if not isinstance(report.get(key), kind)]:
        raise ValueError(f"{path} has lost its {', '.join(lost)}. Restore them, or reconstruct again.")
    return report


def reusable_options(path: Path, method: str | None = None) -> dict[str, Any]:
    """Return the keywords of `reconstruct` that repeat a result's settings. Another `method` gets only the physics."""
    report = read_report(path)
    options = {"method": report["method"], **report["given"], **report["estimates"]}
    options.pop("reference", None)  # the report holds only its digest
    if "calibration" in options:
        options.pop("levels", None)  # it holds them too
    if method is not None and canonical(method) not in (report["method"], options["method"]):
        return {name: options[name] for name in ("calibration", "levels") if name in options}
    return options


def _findings(figures: dict[range, Any]) -> list[Finding]:
    """Give each kind of warning once, though every chunk may have said it with its own numbers."""
    kinds: dict[str, list[tuple[range, Finding]]] = {}
    for slices, chunk in figures.items():
        verdicts = chunk.get("verdicts", ["doubtful"] * len(chunk["warnings"]))  # a resumed chunk may have none
        for finding in map(Finding, verdicts, chunk["warnings"]):
            kinds.setdefault(re.sub(r"[\d.,]+", "", finding.sentence), []).append((slices, finding))
    findings = []
    for kind in kinds.values():
        verdict = worst(finding.verdict for _, finding in kind)
        slices, (_, sentence) = next(one for one in kind if one[1].verdict == verdict)
        others = sum(len(other) for other, _ in kind) - len(slices)
        where = f"Slices {slices[0]} to {slices[-1]}{f' and {others} more' if others else ''}: "
        findings.append(Finding(verdict, where + sentence if len(figures) > 1 else sentence))
    return findings


def _about_cuts(job: Job, cuts: list[Cut]) -> list[Finding]:
    """Tell of the cuts, but for the ends of slices that were chosen or are a mere few."""
    if job.n_slices < _FEW_SLICES or any(step["step"] == "slices" for step in job.scan.steps):
        cuts = [cut for cut in cuts if cut.place == "side"]
    # FBP gives each pixel on its own, and a volume is solved with what lies around it.
    return about_cuts(cuts, bends_the_rest=not job.method.is_fbp and job.beam.ndim == 2)


def _unexplained(residual: float) -> str:
    return (
        f"The image leaves {min(residual, 1):.0%} of the scan unexplained: the scan is mostly noise, the grid is "
        "smaller than the object, or the angles, the axis or the kind of data are wrong."
    )


def _about_the_method(job: Job, residual: float) -> list[Finding]:
    """Judge a result whose method has no checks of its own. It was asked for by name, so none of this is warned of."""
    method, beam = job.method, job.scan.beam
    if method.function is automatic.segment:
        return []
    if residual > _POOR_FIT:
        way_out = "" if method.name == "auto" else f" Or {method.name} needs more views or iterations."
        return [Finding("failed", _unexplained(residual) + way_out)]
    if is_dense(beam, plane_of(job.grid)):
        return []
    sentence = (
        f"{beam.n_views} views at these angles do not fix an image of this size, and nothing has checked what "
        f"{'the total variation' if method.name == 'auto' else method.name} filled in. Scan more views or, for an "
        "object of a few materials, use method='auto' with materials= (--materials)."
    )
    return [Finding("doubtful", sentence)]
