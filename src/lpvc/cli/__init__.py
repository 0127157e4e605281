"""The command line: arguments and printing, nothing else."""

from lpvc.cli._main import main

__all__ = ["main"]
