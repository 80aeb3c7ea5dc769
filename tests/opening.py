"""The readers, as the tests of formats call them."""

from pathlib import Path

from napari_myopic.files.reading import read_images


def read(name):
    return read_images(Path(name))


def kinds(image):
    return [note.kind for note in image.notes]
