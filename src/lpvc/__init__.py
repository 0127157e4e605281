"""Identification of stochastic linear parameter-varying state-space models."""

from lpvc._data import Data
from lpvc._errors import (
    AssumptionWarning,
    ConvergenceWarning,
    DataError,
    Error,
    IdentificationError,
    MissingExtraError,
    StabilityWarning,
    Warning,
)
from lpvc._functions import OutputFunction
from lpvc._model import Model
from lpvc._running import Stepper
from lpvc._words import word_moments
from lpvc.realization._exact import ExactCovariances
from lpvc.realization._gain import InnovationGain, innovation_gain
from lpvc.realization._ho_kalman import HankelMatrices, hankel_matrices, ho_kalman
from lpvc.realization._realize import combine, realize
from lpvc.realization._selection import Selection
from lpvc.estimation._fit import Candidate, Fit
from lpvc.estimation._identify import identify
from lpvc.estimation._refine import refine
from lpvc.estimation._subspace import identify_subspace
from lpvc.validation._scores import bfr, vaf
