"""Taylor-series ODE solvers for diffrax."""

from . import _stored
from ._backends.expander import NotNativeWarning as NotNativeWarning
from ._diffrax import handover as _handover
from ._diffrax.controller import AdaptiveDegreeController as AdaptiveDegreeController
from ._diffrax.dense.history import StepHistory as StepHistory
from ._diffrax.dense.history import step_history as step_history
from ._diffrax.mass import MassMatrixTerm as MassMatrixTerm
from ._diffrax.precision import low_part as low_part
from ._diffrax.solve import solve as solve
from ._diffrax.solver import AdaptiveTaylor as AdaptiveTaylor
from ._diffrax.solver import ImplicitTaylor as ImplicitTaylor
from ._diffrax.solver import Taylor as Taylor
from ._diffrax.tools.coefficients import taylor_coefficients as taylor_coefficients
from ._diffrax.tools.explain import Explanation as Explanation
from ._diffrax.tools.explain import explain as explain
from ._diffrax.tools.maps import TaylorMap as TaylorMap
from ._diffrax.tools.maps import taylor_map as taylor_map
from ._diffrax.tools.symbolic import SymbolicCoefficients as SymbolicCoefficients
from ._diffrax.tools.symbolic import from_sympy as from_sympy
from ._diffrax.tools.symbolic import to_sympy as to_sympy
from ._diffrax.triggers import Schedule as Schedule
from ._diffrax.triggers import Trigger as Trigger
from ._diffrax.triggers import TriggerHistory as TriggerHistory
from ._diffrax.triggers import trigger_history as trigger_history
from ._diffrax.whole.adjoint import TaylorAdjoint as TaylorAdjoint
from ._diffrax.whole.failures import CAUSES as CAUSES
from ._graph.reading.rules import register_rule as register_rule
from ._graph.refusal import UnsupportedPrimitiveError as UnsupportedPrimitiveError

_stored.register()
_handover.install()
