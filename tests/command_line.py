"""The command line, as the tests of files call it."""

from napari_myopic.cli.main import main


def run(*arguments):
    return main([*arguments, "-o", "out", "--quiet"])
