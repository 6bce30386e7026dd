name: napari-mmnn
display_name: MMNN
