"""The command line: argument parsing and printing. Only a command that runs imports torch, so help is quick."""

from .commands import main, run

__all__ = ["main", "run"]
