"""Errors whose message is written for the user."""

from __future__ import annotations

# The closing line under an error, or under the warnings of a command.
WHAT_TO_DO = "The manual's page on warnings and errors (docs/warnings.md) says what to do."


class FlowgcError(Exception):
    """A failure with a known cause.

    Every rank raises it together, so it is reported once and needs no abort. Whatever one rank can meet alone is
    raised as another exception, or inside `Communicator.on_root`. Its only argument is the message.

    Example:
        >>> try:
        ...     flowgc_mpi.run(flowgc_mpi.read_parameters("jobs/beta6.toml"))
        ... except flowgc_mpi.FlowgcError as error:
        ...     print(error)
    """

    exit_status = 1


class InputError(FlowgcError):
    """The parameters or files that were given cannot be used. Its only argument is the message.

    Example:
        >>> flowgc_mpi.Parameters(size=32, beta=-1, m0=0.1)
        Traceback (most recent call last):
        flowgc_mpi.errors.InputError: beta must be a finite number above 0, not -1
    """

    exit_status = 2


class DamagedFileError(InputError):
    """A file cannot be read, or does not match its checksum."""


class StorageError(FlowgcError):
    """A file cannot be written."""


class NumericalError(FlowgcError):
    """A result is not finite, or a solver did not converge."""


class ForeignFileError(InputError):
    """A file in a run's folder is whole, but belongs to another chain."""


class UpdateError(FlowgcError):
    """A user's update failed."""


class ObservableError(FlowgcError):
    """A user's observable failed."""
