import pytest

from nosd_torch.system.readers.geometry import read_geometry


@pytest.fixture
def read(tmp_path):
    """Read a text as a geometry file."""

    def reader(text, **options):
        (tmp_path / "input").write_text(text)
        return read_geometry(tmp_path / "input", **options)

    return reader
