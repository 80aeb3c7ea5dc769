import pytest

from napari_myopic.model import cores


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    """pytest's workers already fill the cores, and more threads would only slow them. The tests of
    files, of the widget and in test_side_by_side.py do use threads."""
    monkeypatch.setattr(cores, "CORES", 1)
