"""The private classes that pickles of earlier releases name, at the places where those look for them."""

from __future__ import annotations

import sys
from types import ModuleType

from lpvc.model._system import System
from lpvc.scheduling._output_functions import Table
from lpvc.signals._records import Records

# A class here may gain fields with defaults at its end, and nothing else.
_PLACES = {"lpvc._functions": Table, "lpvc._records": Records, "lpvc._system": System}


def register_modules() -> None:
    for name, kind in _PLACES.items():
        sys.modules[name] = ModuleType(name)
        setattr(sys.modules[name], kind.__name__, kind)
