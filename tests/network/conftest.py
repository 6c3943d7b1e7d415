import pytest

from hertzfleet.network.importing import read_feeder


@pytest.fixture(scope="session")
def published(shared):
    return shared / "data" / "feeders"


@pytest.fixture
def read(tmp_path):
    """Write a feeder file, and read it back."""

    def write_and_read(name, text, encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return read_feeder(tmp_path / name)

    return write_and_read
