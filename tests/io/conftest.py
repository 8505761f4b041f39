import pytest
from saved_tables import read_quietly

from lddr.io.reading import source


@pytest.fixture(params=["whole", "in blocks"])
def read(request, tmp_path, monkeypatch):
    """Read text or bytes as a file. Every test that uses this runs again with blocks of a few rows."""
    if request.param == "in blocks":
        monkeypatch.setattr(source, "BLOCK_CELLS", 0)
        monkeypatch.setattr(source, "FEWEST_BLOCK_ROWS", 5)

    def read_content(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_quietly(path, **options)

    return read_content
