import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchtomo.pipeline.chunks import format_bytes, missing_chunks, parse_bytes, slices_that_fit


@pytest.mark.parametrize(
    ("text", "size"), [("500MB", 5 * 10**8), ("1.5 GiB", 3 * 2**29), ("8g", 8 * 10**9), (" 12 ", 12), (2e9, 2 * 10**9)]
)
def test_sizes_as_people_type_them(text, size):
    assert parse_bytes(text) == size


@pytest.mark.parametrize("text", ["", "lots", "-1GB", "0", "1,5GB", float("inf"), float("nan"), [1]])
def test_what_is_no_size_is_refused(text):
    with pytest.raises(ValueError, match="--memory"):
        parse_bytes(text)


@given(st.integers(1, 10**14))
def test_a_printed_need_is_enough_as_a_budget(size):
    assert size <= parse_bytes(format_bytes(size)) <= 1.1 * size + 1


def test_the_budget_sets_the_number_of_slices():
    assert slices_that_fit("10MB", 3 * 10**6, least=1) == 3
    with pytest.raises(ValueError, match=r"7 coupled slices need about 21MB.*budget is 10MB"):
        slices_that_fit("10MB", 3 * 10**6, least=7)
    with pytest.raises(ValueError, match="more than this machine has"):
        slices_that_fit(None, 10**16, least=1)


@given(st.integers(1, 60), st.integers(1, 9), st.integers(1, 9), st.randoms())
def test_every_slice_is_solved_once_whatever_was_finished(n_slices, earlier_size, size, random):
    finished = [chunk for chunk in missing_chunks(n_slices, earlier_size) if random.random() < 0.5]
    random.shuffle(finished)
    missing = missing_chunks(n_slices, size, finished)
    assert sorted(index for chunk in finished + missing for index in chunk) == list(range(n_slices))
    assert all(1 <= len(chunk) <= size for chunk in missing)
