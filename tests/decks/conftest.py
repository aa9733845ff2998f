import tempfile

import pytest


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """A working folder of the test's own, with a temporary folder beside it."""
    folder = tmp_path / "étude 1"
    folder.mkdir()
    (tmp_path / "temporary").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    return folder
