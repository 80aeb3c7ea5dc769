name: napari-myopic
display_name: Myopic Deconvolution
visibility: public
categories: ["Image Processing"]
contributions:
  commands:
    - id: napari-myopic.deconvolve
      python_name: napari_myopic.widget.dock:DeconvolveWidget
      title: Deconvolve an image
    - id: napari-myopic.spots
      title: Generate spots to measure
      python_name: napari_myopic.samples:spots_layers
    - id: napari-myopic.cloud
      python_name: napari_myopic.samples:cloud_layer
      title: Open the paper's cloud
    - id: napari-myopic.cells
      python_name: napari_myopic.samples:cells_layer
      title: Open a generated fluorescence scene
    - id: napari-myopic.stack
      python_name: napari_myopic.samples:stack_layer
      title: Open a generated two-channel z-stack
    - id: napari-myopic.read
      python_name: napari_myopic.widget.io.reader:get_reader
      title: Open a microscope file, with its channels and calibration
    - id: napari-myopic.write_tiff
      python_name: napari_myopic.widget.io.writer:write_tiff
      title: Save layers as the channels of an OME-TIFF
    - id: napari-myopic.write_zarr
      python_name: napari_myopic.widget.io.writer:write_zarr
      title: Save layers as the channels of an OME-Zarr
  readers:
    - command: napari-myopic.read
      accepts_directories: true
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.tf8", "*.tf2", "*.lsm", "*.stk", "*.ome", "*.png",
        "*.jpg", "*.jpeg", "*.zarr", "*.nd2", "*.czi", "*.lif", "*.dv", "*.r3d", "*.ics",
        "*.oir", "*.oib", "*.oif", "*.vsi", "*.ims", "*.sldy", "*.sld", "*.lof", "*.xlef",
        "*.zvi", "*.nd", "*.obf", "*.msr", "*.mvd2",
      ]
  writers:
    - command: napari-myopic.write_tiff
      display_name: OME-TIFF
      layer_types: ["image+"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
    - command: napari-myopic.write_zarr
      display_name: OME-Zarr
      layer_types: ["image+"]
      filename_extensions: [".ome.zarr", ".zarr"]
  widgets:
    - command: napari-myopic.deconvolve
      display_name: Deconvolve
  menus:
    napari/layers/filter:
      - command: napari-myopic.deconvolve
  sample_data:
    - command: napari-myopic.cells
      key: cells
      display_name: Cells (generated)
    - command: napari-myopic.stack
      key: stack
      display_name: Two-channel z-stack (generated)
    - command: napari-myopic.spots
      key: spots
      display_name: Spots to measure (generated)
    - command: napari-myopic.cloud
      key: cloud
      display_name: Cloud (the paper's experiment)
