"""Identification of stochastic linear parameter-varying state-space models.

Start with `Data` or `read`, fit with `identify`, and judge the result with `validate`.
Only the names in `__all__` are public.
"""

from lpvc._data import Data
from lpvc._embedding import get_include, get_library_dir
from lpvc._errors import (
    AssumptionWarning,
    ConvergenceWarning,
    DataError,
    Error,
    FileError,
    IdentificationError,
    MissingExtraError,
    StabilityWarning,
    Warning,
)
from lpvc._functions import OutputFunction
from lpvc._kernels._moments import version as _version
from lpvc._model import Model
from lpvc._running import Stepper
from lpvc._words import word_moments
from lpvc.estimation._accumulator import Covariances
from lpvc.estimation._covariance import identify_covariance
from lpvc.estimation._fit import Candidate, Fit
from lpvc.estimation._identify import identify
from lpvc.estimation._refine import refine
from lpvc.estimation._subspace import identify_subspace
from lpvc.io._model_file import load
from lpvc.io._read import read
from lpvc.realization._exact import ExactCovariances
from lpvc.realization._gain import InnovationGain, innovation_gain
from lpvc.realization._ho_kalman import HankelMatrices, hankel_matrices, ho_kalman
from lpvc.realization._realize import combine, realize
from lpvc.realization._selection import Selection
from lpvc.validation._assumptions import Check
from lpvc.validation._scores import bfr, vaf
from lpvc.validation._validate import Scores, Validation, validate

__version__: str = _version()

__all__ = [
    "AssumptionWarning",
    "Candidate",
    "Check",
    "ConvergenceWarning",
    "Covariances",
    "Data",
    "DataError",
    "Error",
    "ExactCovariances",
    "FileError",
    "Fit",
    "HankelMatrices",
    "IdentificationError",
    "InnovationGain",
    "MissingExtraError",
    "Model",
    "OutputFunction",
    "Scores",
    "Selection",
    "StabilityWarning",
    "Stepper",
    "Validation",
    "Warning",
    "bfr",
    "combine",
    "get_include",
    "get_library_dir",
    "hankel_matrices",
    "ho_kalman",
    "identify",
    "identify_covariance",
    "identify_subspace",
    "innovation_gain",
    "load",
    "read",
    "realize",
    "refine",
    "vaf",
    "validate",
    "word_moments",
]

# Pickles and tracebacks then name the public place, which stays when files move.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
