from napari_mmnn import _samples


def test_the_demo_picks_the_same_clicks_everywhere():
    # The third lies on a ring, where many pixels are equally deep.
    scene = _samples.beans_and_washers()
    points, classes = _samples.bean_clicks(scene)
    assert points.tolist() == [[77, 80], [246, 273], [42, 434], [79, 265], [158, 356], [61, 427]]
    assert scene.gold[tuple(points.T)].tolist() == classes.tolist()
