"""report.html, in a real browser."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchtomo as tt

pytestmark = pytest.mark.slow

HOSTILE = "<img src=x onerror=document.title='run'><!--<script>"
RED = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return Array.from(data.filter((_, index) => index % 4 === 0));
}"""


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("no Chromium is on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Return a function that opens a folder's page. It may neither fail nor ask for any other file."""
    page, errors, requests = browser.new_context(offline=True).new_page(), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def open_page(folder):
        page.goto((folder / "report.html").as_uri())
        page.wait_for_selector("body[data-ready]", timeout=20_000)
        return page

    yield open_page
    assert (errors, len(requests)) == ([], 1)


def test_the_sliders_show_the_volume_and_text_stays_text(visit, tmp_path):
    beam = tt.ConeBeam(torch.arange(8) * torch.pi / 8, 20, 24, 2.0, source_to_origin=80, source_to_detector=160)
    part = tt.simulation.ball(8.0, 0.05) + tt.simulation.ball(3.0, -0.05, centre=(2, 1, 2))
    np.save(tmp_path / f"{HOSTILE}.npy", tt.simulation.add_poisson_noise(part.project(beam), 1e5).numpy())
    geometry = {"bin_size": 2.0, "source_to_origin": 80, "source_to_detector": 160, "unit": "</script>"}
    scan = tt.read_scan(
        tmp_path / f"{HOSTILE}.npy", layout="slices,views,bins", angles="0:180", beam="cone", **geometry
    )
    result = tt.reconstruct(scan, materials=2, iterations=60, chains=2, output=tmp_path / "out")
    page = visit(tmp_path / "out")

    assert page.title() == page.text_content("h1") == f"{HOSTILE}.npy"
    assert "</script>" in page.text_content("#summary")
    assert page.locator("#measurements tr").count() == 1 + len(result.measurements) == 4
    assert page.locator("#views canvas").count() == 9
    page.uncheck("#overlay")
    for axis, index in enumerate([7, 9, 14]):
        page.locator("#cuts input").nth(axis).fill(str(index))
        is_yellow = np.array(page.locator("#cuts canvas").nth(axis).evaluate(RED)) > 128
        assert is_yellow.tolist() == (result.labels.select(axis, index) == 1).flatten().tolist()
    plain = page.locator("#cuts canvas").first.evaluate(RED)
    page.check("#overlay")
    assert page.locator("#cuts canvas").first.evaluate(RED) != plain


def test_a_grey_slice_shows_its_warning_and_its_profiles(visit, rod, tmp_path):
    with pytest.warns(UserWarning, match="unexplained"):
        tt.reconstruct(rod(), grid=tt.Grid((8, 8)), output=tmp_path)
    page = visit(tmp_path)
    assert "unexplained" in page.text_content("#warnings")
    assert (page.locator("#cuts canvas").count(), page.locator("#views canvas").count()) == (1, 3)
    assert page.is_hidden("#measurements-section")


def test_a_cut_part_is_at_least_so_large_and_what_no_ray_sees_is_slate(visit, rod, tmp_path):
    result = tt.reconstruct(rod(3), method="fbp", levels=[0, 0.021], grid=tt.Grid((16, 32), (2, 1), (2, 1)))
    unseen = (torch.arange(32) < 4).expand(3, 16, 32).to(torch.uint8)
    tt.Reconstruction(result.report, result._arrays | {"unseen": unseen}).save(tmp_path)
    page = visit(tmp_path)
    assert "pixels of 1 × 2 × 1, centred on (2, 1, 0)" in page.text_content("#summary")
    assert "at least" in page.locator("#measurements tr").nth(1).text_content()
    is_slate = np.array(page.locator("#cuts canvas").first.evaluate(RED)) == 112
    assert is_slate.tolist() == unseen[1].flatten().bool().tolist()


def test_a_click_goes_to_a_pore_or_a_difference_and_the_overlay_hides_neither(visit, rod, tmp_path):
    result = tt.reconstruct(rod(9), method="fbp", levels=[0, 0.021], grid=tt.Grid((32, 32), 1.0, (2, 1)))
    labels, difference = torch.zeros(2, 9, 32, 32, dtype=torch.uint8)
    labels[1:8, 4:28, 4:28] = 1
    labels[2, 9, 20] = labels[4:7, 20:23, 8:11] = 0
    difference[4:7, 20:23, 8:11] = difference[1, 4:28, 4:28] = 1
    arrays = {"labels": labels, "difference": difference, "uncertainty": torch.full(labels.shape, 0.5)}
    tt.Reconstruction(result.report | {"different_pixels": 603}, result._arrays | arrays).save(tmp_path)
    page = visit(tmp_path)

    def shown():
        places = [int(page.locator("#cuts input").nth(axis).input_value()) for axis in range(3)]
        return places, np.reshape(page.locator("#cuts canvas").first.evaluate(RED), (32, 32))

    assert "differs from its reference in 1 place" in page.text_content("#warnings")
    page.click("#differences tr:has-text('missing material')")
    places, red = shown()
    assert (places, red[21, 9]) == ([5, 21, 9], 0)
    page.locator("#measurements tr").last.click()
    places, red = shown()
    assert places == [2, 9, 20]
    assert red[9, 20] < red[9, 21] - 80
    ring, canvas = (page.locator(f"#cuts {part}").first.bounding_box() for part in (".chosen", "canvas"))
    assert (ring["x"] + ring["width"] / 2 - canvas["x"]) / canvas["width"] * 32 == pytest.approx(20.5, abs=0.1)


def test_a_click_on_a_defect_shows_it_in_the_radiographs_and_on_the_part(visit, tmp_path):
    found = tt.Inspection.load(Path(__file__).parent.parent / "inspection" / "fixtures" / "inspection-1")
    checks = (found.checks[0]._replace(region=HOSTILE), found.checks[1])
    defects = (found.defects[0]._replace(x=12.0, kind="inclusion"), found.defects[0])
    replace(found, checks=checks, defects=defects, unit="<a href=//x>").save(tmp_path)
    page = visit(tmp_path)
    assert (page.title(), page.text_content("#outcome")) == ("Inspection", "fail")
    assert HOSTILE in page.text_content("#checks")
    assert page.locator("a[*|href], img").count() == 0

    page.click("#defects tr:has-text('pore')")
    page.select_option("#layer", "difference")
    for view in range(4):
        picture = page.locator("#views .picture").nth(view)
        ring, frame = picture.locator(".chosen").bounding_box(), picture.bounding_box()
        row, bin = (
            int((ring[axis] + ring[side] / 2 - frame[axis]) / frame[side] * count)
            for axis, side, count in (("y", "height", 30), ("x", "width", 32))
        )
        assert np.reshape(picture.locator("canvas").evaluate(RED), (30, 32))[row, bin] > 160
        assert np.reshape(page.locator("#close-ups canvas").nth(view).evaluate(RED), (25, 25))[12, 12] > 200
    drawn = page.evaluate("[part.data[0].cmax, part.data[0].i.length, part.data.at(-1).marker.size]")
    assert drawn == [1.0, found.surface.seen[found.surface.faces].all(1).sum(), [12, 22]]
    assert page.locator("#part .colorbar").count() == 1
    assert page.locator("#part .no-webgl").count() == 0
    for colouring in "wall", "uncertainty", "findable":
        page.select_option("#colouring", colouring)
    assert page.evaluate("part.data[0].x.length") == np.isfinite(found.detectability.diameters).sum()
