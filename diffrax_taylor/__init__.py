"""Taylor-series ODE solvers for diffrax."""

from ._backends.expander import NotNativeWarning as NotNativeWarning
from ._diffrax.adjoint import TaylorAdjoint as TaylorAdjoint
from ._diffrax.coefficients import taylor_coefficients as taylor_coefficients
from ._diffrax.controller import AdaptiveDegreeController as AdaptiveDegreeController
from ._diffrax.explain import Explanation as Explanation
from ._diffrax.explain import explain as explain
from ._diffrax.history import StepHistory as StepHistory
from ._diffrax.history import step_history as step_history
from ._diffrax.implicit import ImplicitTaylor as ImplicitTaylor
from ._diffrax.maps import TaylorMap as TaylorMap
from ._diffrax.maps import taylor_map as taylor_map
from ._diffrax.precision import low_part as low_part
from ._diffrax.results import CAUSES as CAUSES
from ._diffrax.solve import solve as solve
from ._diffrax.solver import AdaptiveTaylor as AdaptiveTaylor
from ._diffrax.solver import Taylor as Taylor
from ._diffrax.symbolic import SymbolicCoefficients as SymbolicCoefficients
from ._diffrax.symbolic import from_sympy as from_sympy
from ._diffrax.symbolic import to_sympy as to_sympy
from ._diffrax.triggers import Trigger as Trigger
from ._diffrax.triggers import TriggerHistory as TriggerHistory
from ._diffrax.triggers import trigger_history as trigger_history
from ._graph.refusal import UnsupportedPrimitiveError as UnsupportedPrimitiveError
from ._graph.rules import register_rule as register_rule
