from pathlib import Path

import pytest

import jaxuq as uq


@pytest.fixture
def saved(tmp_path):
    """The path of a sample file by its name, or of a new file with this content."""

    def saved(content):
        if isinstance(content, str) and content.endswith(
            (".csv", ".dat", ".md", ".txt", ".xlsx")
        ):
            return Path(__file__).parent / "samples" / content
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return saved


@pytest.fixture
def read(saved):
    return lambda content, **options: uq.read_table(saved(content), **options)
