"""The group lasso with formulas, certified paths and exact degrees of freedom."""

from glfit import datasets
from glfit._dof import degrees_of_freedom
from glfit._errors import ConvergenceWarning, GlfitError, GlfitWarning, InputError
from glfit._inference.prediction import Prediction
from glfit._model import GroupLasso, glfit, load
from glfit._report.inference import Inference
from glfit._report.summary import Summary
from glfit._results import GroupLassoResults

__version__ = "0.2.0"
__all__ = [
    "ConvergenceWarning",
    "GlfitError",
    "GlfitWarning",
    "GroupLasso",
    "GroupLassoResults",
    "Inference",
    "InputError",
    "Prediction",
    "Summary",
    "datasets",
    "degrees_of_freedom",
    "glfit",
    "load",
]
