import json

import numpy as np
import pytest

from torchtomo.inspection import read_limits

TEXT = """
unit = "cm"
pore_diameter = 0.15
porosity = "0.5 %"

[[regions]]
name = "flange"
box = [[1, 1, 1], [0, 0, 0]]
pore_diameter = 0.3
deviation = "0.02"

[[regions]]
center = [1, 1, 1]
radius = 0.2
pore_diameter = 0.05
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_gives_each_place_its_limit_in_the_scans_unit(tmp_path, encoding):
    (tmp_path / "limits.toml").write_text(TEXT, encoding, newline="\r\n")
    limits, points = read_limits(tmp_path / "limits.toml", to="mm"), [[20, 0, 0], [5, 5, 5], [9.5, 9.5, 9.5]]
    assert limits.porosity == 0.005
    np.testing.assert_allclose(limits.at("pore_diameter", points), [1.5, 3, 0.5])
    np.testing.assert_allclose(limits.at("deviation", points), [np.nan, 0.2, 0.2])
    assert [name for name, _, _ in limits.zones("pore_diameter", points)] == [None, "flange", "region 2"]
    assert read_limits(json.loads(json.dumps(limits.as_dict()))) == limits


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"pore_size": 1}, "Did you mean pore_diameter"),
        ({"porosity": 2}, 'Write 0.02 or "2%"'),
        ({"deviation": -1}, "deviation must be a positive"),
        ({"deviation": "5%"}, "deviation must be a positive"),
        ({"wall": "thin"}, "wall must be a positive"),
        ({"wall": 1, "unit": "pixels"}, "unit must be a length"),
        ({}, "no limit is set"),
        ({"regions": [{"name": "boss", "wall": 1}]}, "under 'boss': a region needs either box"),
        ({"regions": [{"box": [0, 1], "wall": 1}]}, "box must be"),
        ({"regions": {"radius": 1}}, "Begin each with"),
    ],
)
def test_mistakes_are_named(table, cause):
    with pytest.raises(ValueError, match=cause):
        read_limits(table)
