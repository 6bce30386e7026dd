"""What napari is told of the plugin. Its commands need Qt to be imported."""

from npe2 import PluginManifest


def test_the_manifest_is_valid_and_keeps_its_ids():
    manifest = PluginManifest.from_distribution("napari-mmnn")
    manifest.validate_imports()
    ids = {command.id.removeprefix("napari-mmnn.") for command in manifest.contributions.commands}
    assert ids >= {"dock", "reader", "immunohistochemistry", "beans_and_washers"}
