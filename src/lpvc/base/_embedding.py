"""Where a host's build finds the header and the static library."""

from __future__ import annotations


def _folder_of(folder: str) -> str:
    from importlib.resources import files
    from pathlib import Path

    # Through a file, as an editable install keeps each one somewhere else.
    return str(Path(str(next(files("lpvc").joinpath(folder).iterdir()))).parent)


def get_include() -> str:
    """The folder that holds the C library's header.

    Returns
    -------
    str

    Examples
    --------
    >>> import os
    >>> "lpvc.h" in os.listdir(lpvc.get_include())
    True
    """
    return _folder_of("include")


def get_library_dir() -> str:
    """The folder that holds the static C library. Link with ``-llpvc -lm``.

    Returns
    -------
    str

    Examples
    --------
    >>> flags = [f"-L{lpvc.get_library_dir()}", "-llpvc", "-lm"]
    """
    return _folder_of("lib")
