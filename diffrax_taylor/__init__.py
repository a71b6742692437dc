"""Explicit Taylor-series ODE solvers for diffrax."""

from ._coefficients import taylor_coefficients as taylor_coefficients
from ._controller import AdaptiveDegreeController as AdaptiveDegreeController
from ._graph.rules import register_rule as register_rule
from ._graph.trace import UnsupportedPrimitiveError as UnsupportedPrimitiveError
from ._interpolation import StepHistory as StepHistory
from ._interpolation import step_history as step_history
from ._solver import AdaptiveTaylor as AdaptiveTaylor
from ._solver import Taylor as Taylor
from ._symbolic import SymbolicCoefficients as SymbolicCoefficients
from ._symbolic import from_sympy as from_sympy
from ._symbolic import to_sympy as to_sympy
