"""Opening a saved file as what its format says that it is."""

from __future__ import annotations

import os
from typing import Any

from lpvc.export._controller_file import controller_from
from lpvc.export._documents import read_document
from lpvc.export._fit_file import fit_from
from lpvc.export._model_file import model_from


def load(path: str | os.PathLike[str]) -> Any:
    """Read what the `save` of a model, a fit or a controller wrote, exact to the bit. Nothing in the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    Model, Fit, GreyBoxFit or Controller
        Whichever was saved.

    Raises
    ------
    DataError
        If the file is truncated, malformed or from a newer release.

    Examples
    --------
    >>> lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).save("model.json")
    >>> lpvc.load("model.json").A.tolist()
    [[[0.5]]]
    """
    return read_document(path, model=model_from, fit=fit_from, controller=controller_from)
