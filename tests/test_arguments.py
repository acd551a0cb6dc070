import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtomo.arguments import as_floating, as_tensor, check_count, check_number


@pytest.mark.parametrize("kind", [int, np.int16, np.array, torch.tensor])
def test_numbers_of_any_library_become_plain_ones(kind):
    count, number = check_count("n", kind(3)), check_number("x", kind(3))
    assert (count, type(count), number, type(number)) == (3, int, 3.0, float)


@pytest.mark.parametrize("check", [check_count, check_number])
@pytest.mark.parametrize("value", ["3", None, True, [1, 2], torch.ones(2), 1j])
def test_what_is_no_number_is_a_type_error(check, value):
    with pytest.raises(TypeError, match="size must be"):
        check("size", value)


@given(st.floats(), st.sampled_from([1, math.inf]), st.booleans())
def test_a_number_passes_exactly_when_it_is_in_range(value, most, positive):
    if math.isfinite(value) and value <= most and (value > 0 if positive else value >= 0):
        assert check_number("x", value, most, positive=positive) == value
    else:
        with pytest.raises(ValueError, match="x must be"):
            check_number("x", value, most, positive=positive)


def test_reversed_and_big_endian_arrays_keep_their_values():
    array = np.arange(3, dtype=">i2")[::-1]
    assert as_tensor(array).tolist() == [2, 1, 0]
    assert torch.equal(as_floating(array), torch.tensor([2.0, 1.0, 0.0]))
