"""The solvers. Each is a policy for the one driver."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from diffrax import RESULTS
from jax import Array
from jaxtyping import ArrayLike, PyTree

from .._backends.engine import Real
from .._backends.expander import Backend, check_backend
from .._methods.implicit.obreschkoff import MAX_IMPLICIT_ORDER
from .._stepping.adaptive import AdaptiveDegree, FixedOrder
from .._stepping.fixed import FixedDegree
from .._stepping.layout import Layout
from .._stepping.plan import Policy
from .._stepping.tolerance import Tolerance
from .._switches.hull import WATCHED_DEGREE
from .control import Control, unclipped
from .controller import HOW_TO_PAIR, AdaptiveDegreeController
from .dense.interpolation import TaylorInterpolation
from .steps.step import Step, first_state, take_step
from .steps.stepper import SolverState
from .terms import (
    check_event,
    check_implicit,
    check_order,
    check_terms,
    direction_of,
    split_mass,
)

_UNTOLD = (
    "`AdaptiveTaylor()` takes its tolerances from the controller of `diffeqsolve`, and here it "
    "cannot see one. Write `AdaptiveTaylor(AdaptiveDegreeController(rtol=..., atol=...))`."
)


def as_times(t0: Real, t1: Real) -> tuple[Array, Array]:
    dtype = jnp.result_type(t0, t1, float)
    return jnp.asarray(t0, dtype), jnp.asarray(t1, dtype)


class AbstractTaylor(diffrax.AbstractAdaptiveSolver[SolverState]):
    backend: eqx.AbstractVar[Backend]
    event: eqx.AbstractVar[diffrax.Event | None]
    simplify: eqx.AbstractVar[bool]
    control: eqx.AbstractVar[Control]

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., TaylorInterpolation]] = TaylorInterpolation

    def __check_init__(self) -> None:
        check_backend(self.backend)
        check_event(self.event)

    @property
    @abc.abstractmethod
    def policy(self) -> Policy:
        """How the degree is chosen and the step judged."""

    def _check(self, terms: PyTree) -> None:
        check_terms(split_mass(terms)[0] if self.policy.stiff else terms)

    def error_order(self, terms: PyTree) -> int:
        self._check(terms)  # This is the first that `diffeqsolve` asks of a solver.
        return self.policy.max_rows

    def init(self, terms: PyTree, t0: Real, t1: Real, y0: PyTree, args: PyTree) -> SolverState:
        return first_state(self, terms, *as_times(t0, t1), y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Real,
        t1: Real,
        y0: PyTree,
        args: PyTree,
        solver_state: SolverState,
        made_jump: ArrayLike,
    ) -> Step:
        return take_step(self, terms, *as_times(t0, t1), y0, args, solver_state, made_jump)

    def func(self, terms: PyTree, t0: Real, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)


class Taylor(AbstractTaylor):
    """The explicit Taylor method of one fixed order.

    It takes the place of `diffrax.Tsit5()` under any diffrax step size controller. A step
    advances with the Taylor polynomial of the solution, which is also the dense output. Its
    error is estimated from the next term, and from how far the polynomial's final slope is from
    the vector field's.

    For tolerances of 1e-9 and tighter, try an order of 12 to 24, or use
    [`diffrax_taylor.AdaptiveTaylor`][], which needs no tuning.
    """

    degree: int = eqx.field(static=True)
    backend: Backend = eqx.field(static=True)
    event: diffrax.Event | None
    simplify: bool = eqx.field(static=True)
    control: Control = Control()

    def __init__(
        self,
        order: int = 8,
        *,
        backend: Backend = "auto",
        event: diffrax.Event | None = None,
        simplify: bool = True,
    ) -> None:
        """**Arguments:**

        - `order`: the degree of the polynomial and the order of convergence, from 1 to 60.
        - `backend`: `"llvm"` is the native CPU kernel, `"xla"` is pure JAX on any device, and
            `"jet"` is a slow baseline. `"auto"` takes `"llvm"` where it can, else `"xla"`.
        - `event`: the `diffrax.Event` that is passed to `diffeqsolve`. Give it here as well, and
            no crossing of a real-valued condition can hide inside a step, even if the event has no
            root finder or the loop is diffrax's own.
        - `simplify`: whether to fold powers and collect factors in the vector field. Results
            differ by rounding alone.
        """
        self.degree = check_order(order)
        self.backend = backend
        self.event = event
        self.simplify = simplify

    @property
    def policy(self) -> Policy:
        return FixedDegree(self.degree, estimates=self.control.reads_error)

    def order(self, terms: PyTree) -> int:
        return self.degree


class AdaptiveTaylor(AbstractTaylor):
    """The explicit Taylor method, with order and step size chosen together.

    ```python
    controller = diffrax.PIDController(rtol=1e-12, atol=1e-12)
    diffeqsolve(term, AdaptiveTaylor(), t0, t1, None, y0, stepsize_controller=controller)
    ```

    Of a `PIDController` it takes the tolerances, the norm, the limits on the step and the three
    coefficients. An [`diffrax_taylor.AdaptiveDegreeController`][] also sets the range of orders.
    """

    controller: AdaptiveDegreeController | None
    backend: Backend = eqx.field(static=True)
    event: diffrax.Event | None
    simplify: bool = eqx.field(static=True)

    def __init__(
        self,
        controller: AdaptiveDegreeController | None = None,
        *,
        backend: Backend = "auto",
        event: diffrax.Event | None = None,
        simplify: bool = True,
    ) -> None:
        """**Arguments:**

        - `controller`: leave it out, unless you step by hand. It is then an
            [`diffrax_taylor.AdaptiveDegreeController`][], and must equal any that is passed to
            `diffeqsolve`.
        - `backend`, `event`, `simplify`: as for [`diffrax_taylor.Taylor`][].
        """
        controller = unclipped(controller)
        if not isinstance(controller, AdaptiveDegreeController | None):
            name = type(controller).__name__
            raise ValueError(f"`AdaptiveTaylor` cannot follow a `{name}`. {HOW_TO_PAIR}")
        self.controller = controller
        self.backend = backend
        self.event = event
        self.simplify = simplify

    @property
    def policy(self) -> Policy:
        return self.controller.policy if self.controller else AdaptiveDegree(Tolerance(None, None))

    @property
    def control(self) -> Control:  # pyright: ignore[reportIncompatibleVariableOverride]
        return Control(self.controller.rtol, self.controller.atol) if self.controller else Control()

    def order(self, terms: PyTree) -> int:
        return self.policy.max_rows - 1

    def init(self, terms: PyTree, t0: Real, t1: Real, y0: PyTree, args: PyTree) -> SolverState:
        if self.controller is not None:
            return super().init(terms, t0, t1, y0, args)
        if direction_of(terms) is None:
            raise ValueError(_UNTOLD)
        # `diffeqsolve` asks this before its adjoint has told the solver of the controller.
        return SolverState(jnp.zeros(0), jnp.zeros(0))

    def step(
        self,
        terms: PyTree,
        t0: Real,
        t1: Real,
        y0: PyTree,
        args: PyTree,
        solver_state: SolverState,
        made_jump: ArrayLike,
    ) -> Step:
        if self.controller is not None:
            return super().step(terms, t0, t1, y0, args, solver_state, made_jump)
        if direction_of(terms) is None:
            raise ValueError(_UNTOLD)
        # `diffeqsolve` also asks early for the shapes of a step. Only one that is run is an error.
        y1 = eqx.error_if(y0, jnp.array(True), _UNTOLD)
        return y1, y1, {"first": None}, solver_state, RESULTS.dt_min_reached


class AdaptiveImplicit(AdaptiveTaylor):
    """What `solve` gives diffrax for implicit steps, so that it reads the field once, as theirs."""

    @property
    def policy(self) -> Policy:
        return dataclasses.replace(super().policy, stiff=True)  # pyright: ignore[reportArgumentType]


class ImplicitTaylor(AbstractTaylor):
    """The implicit Taylor method of one fixed order, for stiff problems and DAEs. It is L-stable.

    It takes the place of `diffrax.Kvaerno5()` beside a `PIDController`. A step that holds a switch
    or a pulse is taken in substeps. `solve(..., stiff=True)` needs no tuning.
    """

    degree: int = eqx.field(static=True)
    backend: Backend = eqx.field(static=True)
    event: diffrax.Event | None
    simplify: bool = eqx.field(static=True)
    control: Control = Control()

    def __init__(self, order: int = 9, *, backend: Backend = "auto", simplify: bool = True) -> None:
        """**Arguments:**

        - `order`: the order of convergence, from 1 to 15. An odd one is as cheap as the even one
            below it.
        - `backend`, `simplify`: as for [`diffrax_taylor.Taylor`][], but without `"jet"`.
        """
        self.degree = check_order(order, highest=MAX_IMPLICIT_ORDER)
        self.backend = backend
        self.event = None
        self.simplify = simplify
        check_implicit(backend)

    @property
    def policy(self) -> Policy:
        unknown = Tolerance(None, None)
        return FixedOrder(unknown, max_order=WATCHED_DEGREE, stiff=True, order=self.degree)

    def order(self, terms: PyTree) -> int:
        return self.degree

    def error_order(self, terms: PyTree) -> int:
        self._check(terms)
        return self.degree + 1

    def init(self, terms: PyTree, t0: Real, t1: Real, y0: PyTree, args: PyTree) -> SolverState:
        if not Layout.of(y0, jnp.float32).size:
            raise ValueError(
                "`ImplicitTaylor` needs a state that is not empty. Use `diffrax_taylor.Taylor`."
            )
        return super().init(terms, t0, t1, y0, args)
