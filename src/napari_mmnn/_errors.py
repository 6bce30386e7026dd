"""What the user is told when something is wrong."""


class MmnnError(ValueError):
    """Bad input. The message names the cause and the remedy, and is fit to show as it is."""


class UnknownAxes(MmnnError):
    """Neither the file nor the shape says which axis is which, so the caller may ask."""


class MmnnWarning(UserWarning):
    """The work goes on, but the result may not be what the user meant."""


class Cancelled(Exception):
    """Raised by a progress callback to stop the work that called it."""
