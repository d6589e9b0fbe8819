"""The group lasso with formulas, certified paths and exact degrees of freedom."""

from glfit import datasets
from glfit._api.compare import compare
from glfit._api.degrees_of_freedom import degrees_of_freedom
from glfit._api.model import GroupLasso, glfit, load
from glfit._api.results import GroupLassoResults
from glfit._inference.prediction import Prediction
from glfit._report.evaluation import Evaluation
from glfit._report.inference import Inference
from glfit._report.summary import Summary
from glfit._runtime.errors import ConvergenceWarning, GlfitError, GlfitWarning, InputError

__version__ = "0.3.0"
__all__ = [
    "ConvergenceWarning",
    "Evaluation",
    "GlfitError",
    "GlfitWarning",
    "GroupLasso",
    "GroupLassoResults",
    "Inference",
    "InputError",
    "Prediction",
    "Summary",
    "compare",
    "datasets",
    "degrees_of_freedom",
    "glfit",
    "load",
]
