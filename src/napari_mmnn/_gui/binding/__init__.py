"""The state, tied to a viewer's layers."""
