"""The names for defining a model of your own."""

from .methods.simulation.process import StateProcess
from .models.custom import GaussianModel, SimulatedModel
from .models.parameters import REVERSION, VOLATILITY, Range

__all__ = ["REVERSION", "VOLATILITY", "GaussianModel", "Range", "SimulatedModel", "StateProcess"]
