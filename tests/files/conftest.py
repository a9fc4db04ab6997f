"""A fixture that the tests of several formats use."""

import pytest

from lod_hpc.files import read_field


@pytest.fixture
def read(tmp_path):
    def read_content(name, content, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_field(tmp_path / name, **options)

    return read_content
