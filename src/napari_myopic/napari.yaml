name: napari-myopic
display_name: Myopic Deconvolution
visibility: public
categories: ["Image Processing"]
contributions:
  commands:
    - id: napari-myopic.deconvolve
      python_name: napari_myopic.widget.dock:DeconvolveWidget
      title: Deconvolve an image
    - id: napari-myopic.cloud
      python_name: napari_myopic.samples:cloud_layer
      title: Open the paper's cloud
    - id: napari-myopic.cells
      python_name: napari_myopic.samples:cells_layer
      title: Open a generated fluorescence scene
    - id: napari-myopic.stack
      python_name: napari_myopic.samples:stack_layer
      title: Open a generated two-channel z-stack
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
    - command: napari-myopic.cloud
      key: cloud
      display_name: Cloud (the paper's experiment)
