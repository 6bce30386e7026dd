name: napari-mmnn
display_name: MMNN
visibility: public
categories: [Segmentation, Annotation]
contributions:
  commands:
    - id: napari-mmnn.dock
      title: Segment from clicks
      python_name: napari_mmnn._gui.widgets.dock:Dock
    - id: napari-mmnn.reader
      title: Open a model or a project
      python_name: napari_mmnn._gui.contributions:reader
    - id: napari-mmnn.immunohistochemistry
      title: Open the immunohistochemistry sample
      python_name: napari_mmnn._gui.contributions:immunohistochemistry
    - id: napari-mmnn.beans_and_washers
      title: Open the synthetic sample
      python_name: napari_mmnn._gui.contributions:beans_and_washers
  widgets:
    - command: napari-mmnn.dock
      display_name: Segment from clicks
  readers:
    - command: napari-mmnn.reader
      filename_patterns: ["*.mmnn", "*.mmnn.json"]
  sample_data:
    - command: napari-mmnn.immunohistochemistry
      key: immunohistochemistry
      display_name: Immunohistochemistry
    - command: napari-mmnn.beans_and_washers
      key: beans_and_washers
      display_name: Beans and washers (synthetic)
  menus:
    napari/layers/segment:
      - command: napari-mmnn.dock
