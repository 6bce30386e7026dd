"""State to layers: results, responses, annotation layers and the camera."""
