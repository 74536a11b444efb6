"""The errors that a user can act on. The command line turns each into a message and an exit status."""


class InputError(ValueError):
    """A file, column or setting cannot be used. The message names the cause and the remedy. Exit status 2."""


class NoClusterError(RuntimeError):
    """The catalogue holds no cluster that stands out from its field. Exit status 3."""
