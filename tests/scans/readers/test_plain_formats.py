"""Sinograms as text, raw binary, and the limits on text and nesting."""

import tomllib

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.io.readers.text import angle_files


@given(
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "Scan 12 of 2024\n\n", "# 90 kV, 2 s\n"]),
    header=st.sampled_from([None, "bin{}", "{}"]),
    first=st.sampled_from([None, "", "view", "angle"]),
    seed=st.integers(0, 9),
)
def test_a_sinogram_as_people_save_it(tmp_path_factory, dialect, encoding, title, header, first, seed):
    (separator, decimal), b = dialect, np.random.default_rng(seed).random((7, 9)).round(4)
    degrees = np.arange(7) * 111.25 % 180
    rows = [[f"{value:.4f}" for value in view] for view in b]
    names = [header.format(n) for n in range(9)] if header else []
    if first is not None and header and (first or separator != " "):
        names = [first, *names]
        rows = [[f"{degrees[n]:.2f}" if first == "angle" else str(n), *row] for n, row in enumerate(rows)]
    path = tmp_path_factory.mktemp("scan") / "scan.csv"
    path.write_text(title + "\n".join(separator.join(row).replace(".", decimal) for row in [names, *rows]), encoding)
    angles = None if names[:1] == ["angle"] else np.deg2rad(degrees)
    scan = tt.read_scan(path, angles=angles, kind="line-integrals")
    np.testing.assert_allclose(scan.sinogram, b, atol=1e-7)
    np.testing.assert_allclose(scan.beam.angles.rad2deg(), degrees)


def test_counts_with_flats_and_a_list_beside_them(tmp_path, raw):
    np.savetxt(tmp_path / "scan.txt", raw.counts[:, 0].T, "%d")
    np.savetxt(tmp_path / "flat.csv", raw.flats[:, 0].mean(0)[None], "%d", ",")
    np.savetxt(tmp_path / "angles.txt", raw.degrees)
    scan = tt.read_scan(tmp_path / "scan.txt", flats=tmp_path / "flat.csv", darks=raw.darks[:, 0].mean(0))
    np.testing.assert_allclose(scan.sinogram, raw.expected[0], atol=1e-4)


def test_names_remarks_and_angles_may_stand_on_either_side(tmp_path):
    (tmp_path / "scan.csv").write_text("file,a,b,c,theta,note\np1,1,,2,0,ok\np2,4,1,1,70,ok\np3,2,3,1,100,redone\n")
    scan = tt.read_scan(tmp_path / "scan.csv", kind="line-integrals")
    with pytest.warns(UserWarning, match="1 reading was unusable"):
        assert scan.sinogram.tolist() == [[1, 1.5, 2], [4, 1, 1], [2, 3, 1]]
    np.testing.assert_allclose(scan.beam.angles.rad2deg(), [0, 70, 100])


def test_a_first_column_of_angles_without_a_header_is_no_bin(tmp_path, raw):
    np.savetxt(tmp_path / "scan.csv", np.column_stack([raw.degrees, raw.expected[0]]), "%.6f", ",")
    scan = tt.read_scan(tmp_path / "scan.csv")
    np.testing.assert_allclose(scan.sinogram, raw.expected[0], atol=1e-6)
    assert "first column are taken for the angles" in scan.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n/a,2,5\n4,1,1\n2,3,1\n", "line 1 .* 'n/a' in column 1"),
        ("1,2,5\n4,1,1\n2,3x,1\n", "line 3 .* '3x' in column 2"),
        ("1,2,5,1\n4,1,1\n2,3,1,1\n1,1,1,1\n", "line 2 .* 3 cells, but others have 4"),
        ("about 9,2,1,5\n4,1,1,2\n2,3,1,2\n", "line 1 .* 'about 9'"),
        ("30,012;980;29,950\n29,980;1,210;30,020\n", "decimals or thousands"),
        ("a,b,c,d\n1,2,1,\n4,1,1,\n2,2,1,\n", "column 'd' .* holds no readings"),
        ("0\n30\n60\n", "single column"),
        ("nothing here\n", "no table of numbers"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, text, message):
    (tmp_path / "scan.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        tt.read_scan(tmp_path / "scan.csv", angles="0:180")


def test_raw_binary_with_a_header_and_its_flats(tmp_path, raw, check):
    for name, counts in ("scan", raw.counts), ("flats", raw.flats), ("darks", raw.darks):
        (tmp_path / f"{name}.raw").write_bytes(b"header" + counts.astype(">u2").tobytes())
    settings = 'shape = [12, 3, 40]\ndtype = ">u2"\nheader_bytes = 6\nflats = "flats.raw"\ndarks = "darks.raw"'
    (tmp_path / "scan.toml").write_text(settings)
    check(tt.read_scan(tmp_path / "scan.raw", geometry=tmp_path / "scan.toml", angles="0:180"))


@pytest.mark.parametrize("shape", [(3, 40), "12x3x40"])
def test_a_folder_of_raw_images(tmp_path, raw, check, shape):
    for n, counts in enumerate(raw.counts):
        counts.tofile(tmp_path / f"p_{n}.raw")
    raw.flats.tofile(tmp_path / "flat.raw")
    raw.darks.tofile(tmp_path / "dark.raw")
    check(tt.read_scan(tmp_path, shape=shape, dtype=np.uint16, angles="0:180"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "does not say what it holds.*--shape.*--dtype"),
        ({"shape": (12, 3, 40)}, "--dtype"),
        ({"shape": (12, 3, 39), "dtype": "uint16"}, "has 2,880 bytes.*needs 2,808.*header_bytes=72"),
        ({"shape": "12,-1", "dtype": "uint16"}, "whole numbers"),
        ({"shape": (12, 120), "dtype": "float"}, "such as 'uint16' or 'float32'"),
    ],
)
def test_a_bad_description_of_raw_binary(tmp_path, raw, options, message):
    raw.counts.tofile(tmp_path / "scan.raw")
    with pytest.raises(ValueError, match=message):
        tt.read_scan(tmp_path / "scan.raw", angles="0:180", **options)


def test_the_wrong_byte_order_gives_a_warning(tmp_path, raw):
    (raw.counts // 8).astype(">u2").tofile(tmp_path / "scan.raw")
    scan = tt.read_scan(tmp_path / "scan.raw", shape=raw.counts.shape, dtype="<u2", angles="0:180", kind="intensity")
    assert "dtype='>u2'" in scan.warnings[0]


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("angles", lambda: "1\n" * 200_001, "200,001 lines"),
        ("angles", lambda: "1\r" * 200_001, "200,001 lines"),
        ("angles", lambda: "1," * 1_000_001, "1,000,000 cells"),
        ("angles", lambda: "1 " * 1_000_001, "1,000,000 cells"),
        ("geometry", lambda: "a." * 50_000 + "a = 1", "deeper than the limit of 32"),
        ("geometry", lambda: "[" + '"a" . ' * 5000 + "a]", "deeper than the limit of 32"),
        ("geometry", lambda: "angles = " + "[" * 5000, "deeper than the limit of 32"),
        ("geometry", lambda: "a = " + "{a = " * 100, "deeper than the limit of 32"),
        ("geometry", lambda: "[[a]]\n" * 1001, "1,000 keys"),
        ("geometry", lambda: f"angles = [{'1,' * 200_001}]", "200,000 values"),
    ],
)
def test_text_past_a_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch, option, text, message):
    for module, parser in (tomllib, "loads"), (angle_files, "read_table"):
        monkeypatch.setattr(module, parser, lambda *_: pytest.fail("the text was parsed"))
    np.save(tmp_path / "scan.npy", np.ones((3, 8)))
    (tmp_path / "text").write_text(text(), newline="")
    with pytest.raises(ValueError, match=message):
        tt.read_scan(tmp_path / "scan.npy", **{option: tmp_path / "text"})


def test_dots_and_brackets_in_texts_comments_and_numbers_are_no_nesting(tmp_path):
    np.save(tmp_path / "scan.npy", np.ones((100, 8)))
    lines = [f"# {'.[' * 80}", f"unit = '{'.[' * 40}'", f"angles = {(np.arange(100) + 0.5).tolist()}"]
    (tmp_path / "scan.toml").write_text("\n".join(lines))
    assert tt.read_scan(tmp_path / "scan.npy", geometry=tmp_path / "scan.toml", kind="intensity").unit == ".[" * 40


def test_groups_and_structs_past_the_limit_are_refused(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["a/" * 40 + "b"] = nested = np.ones((3, 8))
    for _ in range(40):
        nested = {"a": nested}
    scipy.io.savemat(tmp_path / "scan.mat", nested)
    for name in "scan.h5", "scan.mat":
        with pytest.raises(ValueError, match="deeper than the limit of 32"):
            tt.read_scan(tmp_path / name, angles="0:180")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_single_numbers_beside_the_sinogram_in_an_npz(tmp_path, raw, save):
    save(tmp_path / "a.npz", sino=raw.b, angles=raw.degrees, bin_size=2, source_to_origin=90.0, source_to_detector=200)
    beam = tt.read_scan(tmp_path / "a.npz").beam
    assert (beam.bin_size, beam.source_to_origin, beam.source_to_detector) == (2, 90, 200)
