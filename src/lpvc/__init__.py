"""Identification of stochastic linear parameter-varying state-space models.

Start with `Data` or `read`, fit with `identify`, judge the result with `validate`, and control it with `design_pid`.
Only the names in `__all__` are public.
"""

from lpvc import _released
from lpvc._kernels import version as _version
from lpvc.base._embedding import get_include, get_library_dir
from lpvc.base._errors import (
    AssumptionWarning,
    ConvergenceWarning,
    DataError,
    DesignError,
    Error,
    FileError,
    IdentificationError,
    MissingExtraError,
    StabilityWarning,
    Warning,
)
from lpvc.control._controller import Controller, Gains
from lpvc.control._lqg import design_lqg
from lpvc.control._margins import Margins
from lpvc.control._observer import design_observer
from lpvc.control._pid import design_pid
from lpvc.control._running import ControllerStepper
from lpvc.covariance._accumulator import Covariances
from lpvc.covariance._identify_covariance import identify_covariance
from lpvc.diagnostics._assumptions import Check
from lpvc.diagnostics._scores import bfr, vaf
from lpvc.export._load import load
from lpvc.grey_box._fit import GreyBoxFit
from lpvc.grey_box._identify import identify_grey_box
from lpvc.identification._identify import identify
from lpvc.identification._refine import refine
from lpvc.model._forecast import Forecast
from lpvc.model._linearization import Linearization
from lpvc.model._model import Model
from lpvc.model._modes import Modes
from lpvc.model._running import Stepper
from lpvc.model.continuous._model import ContinuousModel
from lpvc.monitoring._bode import FrequencyValidation
from lpvc.monitoring._change import Change
from lpvc.monitoring._tracker import Tracker
from lpvc.monitoring._validate import Scores, Validation, validate
from lpvc.planning._plan import Plan, plan_experiment
from lpvc.reading._read import read
from lpvc.realization._exact import ExactCovariances
from lpvc.realization._gain import InnovationGain, innovation_gain
from lpvc.realization._ho_kalman import HankelMatrices, hankel_matrices, ho_kalman
from lpvc.realization._realize import combine, realize
from lpvc.realization._selection import Selection
from lpvc.results._fit import BadSamples, Candidate, Fit
from lpvc.scheduling._output_functions import OutputFunction
from lpvc.scheduling._polynomials import Polynomials
from lpvc.scheduling._scheduling_map import SchedulingMap
from lpvc.signals._data import Data
from lpvc.signals._repair import Repair
from lpvc.signals._tables import FrequencyResponse
from lpvc.signals._words import word_moments
from lpvc.stability._certificate import Certificate
from lpvc.stability._polytope import Vertices
from lpvc.subspace._pbsid import identify_subspace

__version__: str = _version()

__all__ = [
    "AssumptionWarning",
    "BadSamples",
    "Candidate",
    "Certificate",
    "Change",
    "Check",
    "ContinuousModel",
    "Controller",
    "ControllerStepper",
    "ConvergenceWarning",
    "Covariances",
    "Data",
    "DataError",
    "DesignError",
    "Error",
    "ExactCovariances",
    "FileError",
    "Fit",
    "Forecast",
    "FrequencyResponse",
    "FrequencyValidation",
    "Gains",
    "GreyBoxFit",
    "HankelMatrices",
    "IdentificationError",
    "InnovationGain",
    "Linearization",
    "Margins",
    "MissingExtraError",
    "Model",
    "Modes",
    "OutputFunction",
    "Plan",
    "Polynomials",
    "Repair",
    "SchedulingMap",
    "Scores",
    "Selection",
    "StabilityWarning",
    "Stepper",
    "Tracker",
    "Validation",
    "Vertices",
    "Warning",
    "bfr",
    "combine",
    "design_lqg",
    "design_observer",
    "design_pid",
    "get_include",
    "get_library_dir",
    "hankel_matrices",
    "ho_kalman",
    "identify",
    "identify_covariance",
    "identify_grey_box",
    "identify_subspace",
    "innovation_gain",
    "load",
    "plan_experiment",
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
_released.install()
