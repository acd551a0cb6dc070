"""Build the wheel and use it as a stranger would: no extras, no checkout, and no right to write to the package.

Installing torch again would take minutes. So the new environment gets links to this one's files, but only to those of
the distributions that the wheel requires, and a dependency that was not declared is missing there.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
import zipfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parent.parent
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
EXTRAS = ["lightning", "torchvision", "dask", "distributed", "pytest", "astra"]

# Root ignores permission bits unless it gives up this capability.
BOUND_BY_PERMISSIONS = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]

PROBE = """
import importlib.util, pathlib, sys, tempfile, torchtomo
package = pathlib.Path(torchtomo.__file__).parent
assert package.is_relative_to(sys.prefix), f"torchtomo comes from {package}"
assert not (found := [name for name in sys.argv[1:] if importlib.util.find_spec(name)]), f"{found} are installed"
try:
    tempfile.TemporaryFile(dir=package).close()
except PermissionError:
    pass
else:
    sys.exit("the package's folder is still writable")
for name in set(torchtomo.__all__) - {"learned"}:
    getattr(torchtomo, name)
"""


def build(folder: Path) -> Path:
    """Build from a copy, so that nothing comes from an earlier build."""
    source = folder / "source"
    shutil.copytree(ROOT / "torchtomo", source / "torchtomo", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", folder, source], check=True)
    return next(folder.glob("*.whl"))


def check_contents(wheel: Path) -> None:
    expected = set()
    for pattern in "*.py", "*.pyi", "*.pt", "*.html", "*.js", "py.typed":
        files = {path.relative_to(ROOT).as_posix() for path in (ROOT / "torchtomo").rglob(pattern)}
        if not files:
            sys.exit(f"the checkout has no {pattern}")
        expected |= files
    with zipfile.ZipFile(wheel) as archive:
        if missing := expected - set(archive.namelist()):
            sys.exit(f"the wheel lacks {', '.join(sorted(missing))}")


def dependencies(wheel: Path) -> list[metadata.Distribution]:
    """Return the installed distributions that the wheel requires, directly or not."""
    waiting = [(next(iter(metadata.distributions(path=[str(wheel)]))), "")]
    found = {}
    while waiting:
        distribution, extra = waiting.pop()
        for requirement in map(Requirement, distribution.requires or []):
            if requirement.marker and not requirement.marker.evaluate({"extra": extra}):
                continue
            for wanted in "", *requirement.extras:
                if (key := (canonicalize_name(requirement.name), wanted)) not in found:
                    found[key] = metadata.distribution(requirement.name)
                    waiting.append((found[key], wanted))
    return [distribution for (_, extra), distribution in found.items() if not extra]


def install(source: Path | str, distributions: list[metadata.Distribution], prefix: Path) -> Path:
    """Make an environment of these distributions, install `source` there, and return the package's folder."""
    venv.create(prefix, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(prefix)}))
    for distribution in distributions:
        for file in distribution.files or []:
            if ".." not in file.parts and not (link := site / file).is_symlink():
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(file.locate())
    subprocess.run([*PIP, "--python", prefix / "bin" / "python", "install", source], check=True)
    return site / "torchtomo"


def use(prefix: Path, package: Path, home: Path) -> None:
    subprocess.run(["chmod", "-R", "a-w", package], check=True)
    home.mkdir()
    environment = {name: value for name, value in os.environ.items() if name.endswith("_NUM_THREADS")}
    environment |= {"HOME": str(home), "PATH": f"{prefix / 'bin'}:{os.defpath}", "LANG": "C.UTF-8"}

    def run(*command: str) -> None:
        before = BOUND_BY_PERMISSIONS if os.geteuid() == 0 else []
        subprocess.run([*before, *command], cwd=home, env=environment, check=True)

    run("python", "-c", PROBE, *EXTRAS)
    run("torchtomo", "demo", "--size", "48", "--quiet")
    run("torchtomo", "reconstruct", "demo/demo-scan.h5", "--method", "sirt", "--materials", "2", "-o", "out", "--quiet")
    for name in "demo/demo.png", "out/image.tif", "out/labels.tif", "out/preview.png", "out/report.html":
        if not (home / name).is_file():
            sys.exit(f"{name} was not written")
    # An empty image has a residual of 1.
    if not (residual := json.loads((home / "out" / "report.json").read_text())["residual"]) < 0.3:
        sys.exit(f"the reconstruction does not fit its scan: the residual is {residual}")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        wheel = build(folder)
        check_contents(wheel)
        package = install(wheel, dependencies(wheel), folder / "environment")
        use(folder / "environment", package, folder / "home")
    print(f"{wheel.name} works.")


if __name__ == "__main__":
    main()
