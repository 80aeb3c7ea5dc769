"""The command line. It needs neither napari nor Qt."""
