import pytest

from torchtomo.files import replacing, write_whole


def test_a_write_that_fails_leaves_the_earlier_file_and_nothing_else(tmp_path):
    path = tmp_path / "new" / "file"
    write_whole(path, b"first")

    def fail():
        with replacing(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [(file, file.read_bytes()) for file in path.parent.iterdir()] == [(path, b"first")]
    write_whole(path, b"second")
    assert path.read_bytes() == b"second"
