import numpy as np
import pytest

import torchtomo as tt

TOML = """# bench scanner
[geometry]
unit = "µm"
bin-size = 200
source_to_origin = 4e5
source_to_detector = 5e5
angles = "tilts.txt"
axis = 21.5
"""


@pytest.fixture
def path(tmp_path, raw):
    np.save(tmp_path / "scan.npy", raw.b)
    (tmp_path / "setup").mkdir()
    np.savetxt(tmp_path / "setup/tilts.txt", raw.degrees)
    return tmp_path / "scan.npy"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_toml_file_gives_the_geometry_and_options_override_it(path, check, encoding):
    toml = path.parent / "setup/geometry.toml"
    toml.write_text(TOML, encoding=encoding, newline="\r\n")
    scan = tt.read_scan(path, geometry=toml, source_to_detector=8e5)
    check(scan)
    beam = scan.beam
    assert (beam.bin_size, beam.source_to_origin, beam.source_to_detector, beam.offset) == (200, 4e5, 8e5, -400)
    assert (scan.unit, scan.slice_spacing) == ("um", 100)
    assert (type(beam), scan.warnings) == (tt.ConeBeam, ())


def test_fans_that_were_asked_for_have_a_warning(path):
    scan = tt.read_scan(path, angles="0:180:15", bin_size=2, source_to_origin=30, source_to_detector=60, beam="fan")
    assert (type(scan.beam), scan.slice_spacing) == (tt.FanBeam, 1)
    assert "tilted by 2.9°" in scan.warnings[0]


def test_unit_converts_the_lengths_of_a_toml_file_but_not_the_options(path):
    (toml := path.parent / "setup/geometry.toml").write_text(TOML + "rise = 500")
    scan = tt.read_scan(path, geometry=toml, unit="mm", source_to_detector=800)
    beam = scan.beam
    assert (beam.bin_size, beam.source_to_origin, beam.source_to_detector, beam.rise) == pytest.approx(
        (0.2, 400, 800, 0.5)
    )
    assert scan.unit == "mm"
    toml.write_text(TOML.replace("µm", "pixels"))
    with pytest.raises(ValueError, match="in pixels and cannot be converted to the unit 'mm'"):
        tt.read_scan(path, geometry=toml, unit="mm")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("binsize = 1", "Did you mean 'bin_size'"),
        ("", "holds no settings"),
        ("[geometry]\n# bin_size = 0.2", "holds no settings"),
        ("bin_size = 0,2", "not valid TOML.*line 1"),
        ("bin_size = -1", "positive number"),
        ("bin_size = true", "positive number"),
        ("unit = ''", "not empty"),
        ("detector = 'round'", "'flat', 'arc'"),
        ("bin_size = 1\nsource_to_origin = 9", "needs both"),
        ("source_to_origin = 9\nsource_to_detector = 10", "needs bin_size"),
        ("axis = 99", "40 of them"),
        ("layout = 'x,y,z'", "must name the dimensions"),
    ],
)
def test_a_bad_geometry_names_its_fault(path, text, message):
    path.with_suffix(".toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        tt.read_scan(path, geometry=path.with_suffix(".toml"), angles="0:180:15")


def test_an_axis_that_was_given_is_kept(path):
    assert tt.preprocess(tt.read_scan(path, angles="0:180:15", axis=25)).beam.offset == -5.5


def test_several_arrays_are_listed(tmp_path, raw, check):
    np.savez(tmp_path / "scan.npz", first=raw.b, second=2 * raw.b, angles=raw.degrees)
    with pytest.raises(ValueError, match=r"first .*second .*--dataset"):
        tt.read_scan(tmp_path / "scan.npz")
    check(tt.read_scan(tmp_path / "scan.npz", dataset="first"))


def test_an_unclear_order_is_listed(path):
    with pytest.raises(ValueError, match=r"'views,slices,bins', 'slices,views,bins'.*--layout"):
        tt.read_scan(path, angles="0:180")


def test_an_unclear_kind_is_listed(tmp_path):
    np.save(tmp_path / "scan.npy", np.full((5, 9), 0.5))
    with pytest.raises(ValueError, match=r"'intensity', 'line-integrals'.*--kind"):
        tt.read_scan(tmp_path / "scan.npy", angles="0:180")
    scan = tt.read_scan(tmp_path / "scan.npy", angles="0:180", kind="intensity")
    np.testing.assert_allclose(scan.sinogram, np.log(2), rtol=1e-6)


@pytest.mark.parametrize("open_beam", [1.0, 4000.0])
def test_intensities_without_flats_are_recognised(path, raw, check, open_beam):
    np.save(path, open_beam * np.exp(-raw.b))
    scan = tt.read_scan(path, angles=np.deg2rad(raw.degrees))
    check(scan)
    assert scan.assumed["kind"].startswith("intensity")


def test_flats_and_darks_from_options(path, raw, check):
    np.save(path, raw.counts)
    np.save(path.parent / "white.npy", raw.flats)
    check(tt.read_scan(path, angles="0:180:15", flats=path.parent / "white.npy", darks=raw.darks.mean(0)))
    with pytest.raises(ValueError, match="nowhere above the darks"):
        tt.read_scan(path, angles="0:180:15", flats=raw.darks, darks=raw.flats)
    with pytest.raises(ValueError, match="3 slices of 40 bins"):
        tt.read_scan(path, angles="0:180:15", flats=raw.flats[..., :30])
