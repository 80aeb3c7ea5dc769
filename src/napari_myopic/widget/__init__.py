"""Everything that needs napari or Qt. It holds no mathematics.

`dock` lays out the `sections`, which show and change the one model in `state`. `layers` reads and
places napari's layers, and `io` is the plugin's reader and writer.
"""
