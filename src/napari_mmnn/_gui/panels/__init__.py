"""The docks, as magicgui containers. They touch the state and never a layer."""
