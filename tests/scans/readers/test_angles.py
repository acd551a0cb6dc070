import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.io.readers.text.angle_files import read_angle_file


@pytest.fixture
def degrees_of(tmp_path):
    """Read a sinogram of three views with these angles: an option, or the content of a file."""
    np.save(tmp_path / "scan.npy", np.ones((3, 8)))

    def read(angles=None, *, text=None, choice="", **options):
        if text is not None:
            (tmp_path / "list.csv").write_text(text, encoding="utf-8")
            angles = f"{tmp_path / 'list.csv'}{choice}"
        scan = tt.read_scan(tmp_path / "scan.npy", angles=angles, kind="line-integrals", layout="views,bins", **options)
        return scan.beam.angles.rad2deg().tolist()

    return read


@pytest.mark.parametrize(
    ("angles", "expected"),
    [
        ("0:180", [0, 60, 120]),
        ("0..180", [0, 90, 180]),
        ("-60:60:60", [-60, 0, 60]),
        ("90:0:-30", [90, 60, 30]),
        ("0, 30.5, 75", [0, 30.5, 75]),
        ([0, np.pi / 2, np.pi], [0, 90, 180]),
    ],
)
def test_options(degrees_of, angles, expected):
    assert degrees_of(angles) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "-30.5\n0\n45.25",
        "-30,5\n0\n45,25\n",
        "-30.5, 0, 45.25\n",
        "[-30.5   0.   45.25]\n",
        "3\n-30.5\n0\n45.25\n",
        "# tilt series 7\n\n  −30.5°\n  0°  # level\n  45.25°\n\n\n",
        "Nr;Winkel [°]\n1;-30,5\n2;0\n3;45,25\n;\n",
        "sep=;\nframe;angle\n17;-30,5\n18;0\n19;45,25\n",
        'Scan 12 of 2024\n"file","theta","time"\n"a.tif","-30.5","0.1"\n"b.tif","0","0.4"\n"c.tif","45.25","0.6"\n',
        "index,angle,exposure\n-,deg,s\n0,-30.5,1\n1,0,2\n2,45.25,1\n",
        "index,angle\n-,-\n0,-30.5\n1,0\n2,45.25\n",
        "theta_rad\n-0.5323254\n0\n0.7897615\n",
        "```\n0\t-30.5\n1\t0\n2\t45.25\n```\n",
        "-30.5\n-30.5\n-30.5\n0\n45.25\n45.25\n",
    ],
)
def test_lists_as_people_save_them(degrees_of, text):
    assert degrees_of(text=text) == pytest.approx([-30.5, 0, 45.25], abs=1e-4)


def test_an_index_and_whole_degrees_are_no_decimal_comma(degrees_of):
    assert degrees_of(text="0,0\n1,60\n2,120\n") == pytest.approx([0, 60, 120])


def test_a_column_and_rows_can_be_chosen(degrees_of):
    text = "set,read\n0,1\n10,11\n20,22\n40,41\n"
    with pytest.raises(ValueError, match=r"columns 'set', 'read'.*--angles"):
        degrees_of(text=text)
    assert degrees_of(text=text, choice="[read][1:4]") == pytest.approx([11, 22, 41])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("0\nnan\n90\n", "line 2 .* 'nan'"),
        ("0\n4x5\n90\n", "line 2 .* '4x5'"),
        ("index,angle\n0,n/a\n1,30\n2,60\n3,90\n", "line 2 .* 'n/a'"),
        ("n/a\n30\n60\n90\n", "line 1 .* 'n/a'"),
        ("angle\n#N/A\n\n30\n60\n", "line 2 .* '#N/A'"),
        ("n/a, 30, 60\n", "line 1 .* 'n/a'"),
        ("angle,time\nNA,0.5\n30,0.7\n60,0.8\n", "line 2 .* 'NA'"),
        ("file,angle\na.tif,-\nb.tif,30\nc.tif,60\n", "line 2 .* '-'"),
        ("file,angle,mA\na.tif,about 0,9\nb.tif,30,8\nc.tif,60,9\n", "line 2 .* 'about 0'"),
        ("file,angle\na.tif,0\nb.tif,30\nTotal,30\n", "line 4 .* 'Total'"),
        ("zero\n30\n60\n", "line 1, 'zero', was taken for a title"),
        ("index,angle\n0,10\n1,30\nTotal,40\n", "line 4 .* 'Total'"),
        ("index,angle\n0,\n1,\n2,\n", "no column of angles"),
        ("1,15\n2,30\n3,45\n", "decimal comma"),
        ("0\n30\n60\n90\n", "4 angles, but .* 3 views"),
    ],
)
def test_a_bad_list_names_its_fault(degrees_of, text, message):
    with pytest.raises(ValueError, match=message):
        degrees_of(text=text)


@pytest.mark.parametrize(
    ("angles", "message"),
    [(None, "no angles"), ([0, np.nan, 1], "NaN"), ("0:0", "empty"), ("0:180:1", "180 angles"), ("a.txt", "no file")],
)
def test_a_bad_option_names_its_fault(degrees_of, angles, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        degrees_of(angles)


def test_the_unit_follows_the_range_unless_it_is_given(degrees_of):
    assert degrees_of(text="0\n1.5\n3\n") == pytest.approx(np.rad2deg([0, 1.5, 3]))
    assert degrees_of(text="0\n1.5\n3\n", angle_unit="degrees") == pytest.approx([0, 1.5, 3])


@given(
    hundredths=st.lists(st.integers(-36000, 36000), min_size=3, max_size=20, unique=True),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    header=st.booleans(),
    first_index=st.sampled_from([None, 0, 1]),
)
def test_any_dialect_reads_like_a_plain_list(
    tmp_path_factory, hundredths, encoding, ending, dialect, header, first_index
):
    separator, decimal = dialect
    degrees = [value / 100 for value in hundredths]
    rows = [["index", "angle (°)"]] * header
    rows += [[str(n), f"{angle:.2f}".replace(".", decimal)] for n, angle in enumerate(degrees, first_index or 0)]
    path = tmp_path_factory.mktemp("angles") / "angles.csv"
    path.write_bytes(ending.join(separator.join(row[first_index is None :]) for row in rows).encode(encoding))
    assert read_angle_file(path).values.tolist() == degrees


@given(st.binary(max_size=60) | st.text('0123456789,;.-e \t\n"#x°', max_size=40).map(str.encode))
def test_any_bytes_give_finite_angles_or_one_line(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("angles") / "angles.txt"
    path.write_bytes(content)
    try:
        values = read_angle_file(path).values
    except ValueError as error:
        assert str(path) in str(error)  # noqa: PT017
    else:
        assert len(values)
        assert np.isfinite(values).all()
