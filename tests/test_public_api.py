"""Public names and signatures change only on purpose, and the reference shows them as they are."""

import inspect
import runpy
from pathlib import Path

import pytest

import torchtomo as tt
from torchtomo.pipeline.catalogue import SAMPLERS, SOLVERS

ROOT = Path(__file__).parent.parent
SHARED = ["ray_weights", "x0", "support", "ignore", "chains", "seed", "resume", "callbacks", "backend"]
DEFAULTS = {"chains": 8, "seed": 0, "callbacks": ()}
METHODS = [getattr(tt, name) for name in (*SOLVERS, *SAMPLERS)]
METHODS += [
    tt.pipeline.automatic.segment,
    tt.solvers.tv_weight,
    tt.learned.pnp,
    tt.learned.red,
    tt.learned.label_energies,
]


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / "docs" / "make_api.py"))


def test_names_and_signatures_are_those_on_record(script):
    recorded = (ROOT / "tests" / "public_api.txt").read_text(encoding="utf-8").splitlines()
    current = script["public_api"]().splitlines()
    assert [line for line in recorded if line not in current] == [], "users' programs may rely on these"
    assert current == recorded, "record the additions with `make api`"


def test_the_record_covers_every_name_at_the_top(script):
    recorded = {name for package in script["PACKAGES"] for name, _ in script["exports"](package)}
    assert [name for name in tt.__all__ if name not in script["PACKAGES"] and f"tt.{name}" not in recorded] == []


def test_the_reference_is_current(script):
    is_current = (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == script["reference"]()
    assert is_current, "run `make api`"


@pytest.mark.parametrize("method", METHODS)
def test_shared_options_have_one_order_and_one_default(method):
    A, b, *options = inspect.signature(method).parameters.values()
    assert (A.name, b.name) == ("A", "b")
    assert all(option.kind == option.KEYWORD_ONLY for option in options)
    shared = {option.name: option.default for option in options if option.name in SHARED}
    assert list(shared.items()) == [(name, DEFAULTS.get(name)) for name in SHARED if name in shared]
    assert {option.default for option in options if option.name == "levels"} <= {(0, 1), None}
