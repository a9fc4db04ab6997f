"""The exceptions that lod-hpc raises on purpose. Each message names a cause and a cure."""


class LodError(Exception):
    """Base of the errors that are raised on every rank together."""


class InputError(LodError, ValueError):
    """The input cannot be used. The command exits with status 2."""


class SolverError(LodError, RuntimeError):
    """A solver broke down or did not converge. The command exits with status 3."""


class Interrupted(LodError):
    """A signal stopped the build after its work was recorded. The command exits with status 75."""


class LodWarning(UserWarning):
    """A result may not be what the user wants. The command prints it on stderr and goes on."""
