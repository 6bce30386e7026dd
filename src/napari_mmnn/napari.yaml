name: napari-mmnn
display_name: MMNN
visibility: public
categories: [Segmentation, Annotation, Measurement, IO]
contributions:
  commands:
    - id: napari-mmnn.dock
      title: Segment from clicks
      python_name: napari_mmnn._gui.panels.docks:SegmentDock
    - id: napari-mmnn.parameters
      title: Parameters
      python_name: napari_mmnn._gui.panels.docks:ParametersDock
    - id: napari-mmnn.training
      title: Training
      python_name: napari_mmnn._gui.panels.docks:TrainingDock
    - id: napari-mmnn.inspect
      title: Inspect neurons
      python_name: napari_mmnn._gui.panels.docks:InspectDock
    - id: napari-mmnn.reader
      title: Open a model or a project
      python_name: napari_mmnn._gui.contributions:reader
    - id: napari-mmnn.image_reader
      title: Open a microscopy file
      python_name: napari_mmnn._gui.contributions:image_reader
    - id: napari-mmnn.tiff_reader
      title: Open a TIFF file of any size
      python_name: napari_mmnn._gui.contributions:tiff_reader
    - id: napari-mmnn.outline_reader
      title: Import from Fiji or QuPath
      python_name: napari_mmnn._gui.contributions:outline_reader
    - id: napari-mmnn.writer
      title: Save with calibration
      python_name: napari_mmnn._gui.contributions:write_layer
    - id: napari-mmnn.nuclei
      title: Open the sample of nuclei
      python_name: napari_mmnn._gui.contributions:nuclei
    - id: napari-mmnn.immunohistochemistry
      title: Open the immunohistochemistry sample
      python_name: napari_mmnn._gui.contributions:immunohistochemistry
    - id: napari-mmnn.brain
      title: Open the 3D sample
      python_name: napari_mmnn._gui.contributions:brain
    - id: napari-mmnn.beans_and_washers
      title: Open the synthetic sample
      python_name: napari_mmnn._gui.contributions:beans_and_washers
  widgets:
    - command: napari-mmnn.dock
      display_name: Segment from clicks
    - command: napari-mmnn.parameters
      display_name: Parameters
    - command: napari-mmnn.training
      display_name: Training
    - command: napari-mmnn.inspect
      display_name: Inspect neurons
  readers:
    - command: napari-mmnn.reader
      filename_patterns: ["*.mmnn", "*.mmnn.json"]
    # napari offers readers by the file's name alone, so this one hands small TIFFs back to it.
    - command: napari-mmnn.tiff_reader
      filename_patterns: ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.tf2"]
    # PNG and JPEG are left to napari's own reader.
    - command: napari-mmnn.image_reader
      accepts_directories: true
      filename_patterns:
        ["*.czi", "*.nd2", "*.lif", "*.lsm", "*.stk", "*.svs", "*.ndpi", "*.qptiff", "*.ims", "*.h5",
         "*.hdf5", "*.mrc", "*.rec", "*.nii", "*.nii.gz", "*.zarr"]
    - command: napari-mmnn.outline_reader
      filename_patterns: ["*.roi", "*RoiSet.zip", "*.geojson"]
  writers:
    - command: napari-mmnn.writer
      display_name: Labels with calibration
      layer_types: [labels]
      filename_extensions: [.tif, .ome.tif, .zarr]
    - command: napari-mmnn.writer
      display_name: Image with calibration
      layer_types: [image]
      filename_extensions: [.tif, .ome.tif, .zarr]
  sample_data:
    - command: napari-mmnn.nuclei
      key: nuclei
      display_name: Nuclei to count
    - command: napari-mmnn.immunohistochemistry
      key: immunohistochemistry
      display_name: Immunohistochemistry
    - command: napari-mmnn.brain
      key: brain
      display_name: Brain (3D)
    - command: napari-mmnn.beans_and_washers
      key: beans_and_washers
      display_name: Beans and washers (synthetic)
  menus:
    napari/layers/segment:
      - command: napari-mmnn.dock
