"""The exit codes that all commands share."""

from enum import IntEnum


class ExitCode(IntEnum):
    DONE = 0
    FAILED = 1  # A solve or its verification.
    BAD_INPUT = 2
    UNCONVERGED = 3  # There is an answer, but its tolerance was not reached.
    INTERRUPTED = 130
