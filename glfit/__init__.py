"""The group lasso with formulas, certified paths and exact degrees of freedom."""

from glfit import datasets
from glfit._dof import degrees_of_freedom
from glfit._errors import GlfitError, GlfitWarning
from glfit._model import GroupLasso, glfit, load
from glfit._report.inference import Inference
from glfit._results import GroupLassoResults

__version__ = "0.1.0"
__all__ = [
    "GlfitError",
    "GlfitWarning",
    "GroupLasso",
    "GroupLassoResults",
    "Inference",
    "datasets",
    "degrees_of_freedom",
    "glfit",
    "load",
]
