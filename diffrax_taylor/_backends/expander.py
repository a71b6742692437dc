"""Chooses a backend for a vector field and runs code on it."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar, get_args

import jax
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from .._compiler import kernel
from .._compiler.kernel import Form, InPlace
from .._compiler.llvm.ir import NotNativeError
from .._compiler.widening import part, widened
from .._graph.lowering.following import Path, following
from .._graph.lowering.linearised import Recurrence, motion
from .._graph.lowering.sliding import sliding
from .._graph.nodes import Node, reachable, struct
from .._graph.program import Program
from .._graph.reading.field import Field, FieldFunction, trace_field
from .._graph.refusal import UnsupportedPrimitiveError, line_of
from .._graph.sparsity import dependence
from .._jaxpr.checks import contains
from .._jaxpr.closures import Closed
from .._jaxpr.indexing import COMBINES
from .._jaxpr.origin import users_line
from .._jaxpr.pattern import Pattern
from .._jaxpr.precision import own_arithmetic
from .._jaxpr.primitives import ELEMENTWISE, UNKNOWN
from . import xla
from .along import Along, Listed, Recurring
from .engine import Engine, OverOrders, Point, Scalar, Vector
from .linear.shifted import Shifted
from .linear.structure import check_fits
from .listing import Listing
from .native import orders, recurrence

T = TypeVar("T")
Backend = Literal["auto", "llvm", "xla", "jet"]

# Scalar operations up to which a field is split into scalars. XLA compiles them more slowly.
_MAX_SCALARS_NATIVE = 2000
_MAX_SCALARS_XLA = 120
_MAX_LISTED = 100_000  # Scalar operations up to which an implicit step may run a code list.
_MIN_DENSE = 128  # Elements, from which a matrix product fills the SIMD registers.
_MIN_LAYER = 16  # Elements, from which a function of a vector does.
_MOSTLY = 0.75  # The share of a stencil's cost that is on such vectors, at the least.
_MIXING = {*COMBINES, "dot_general", "gather", "loop", "sparse_product", "take"}
_MAX_MATRIX_NATIVE = 1 << 18  # Elements. XLA's threaded products win on larger matrices.
_WORTH_OWN_CODE = 0.6  # The share of a field's cost up to which a part of it is compiled apart.

_TYPICAL_DEGREE, _CYCLES_PER_SECOND = 30, 3e9

SWITCH_ROWS = 2  # Further orders that bound the error of a switching function's polynomial.
MIN_SWEEP_DEGREE = 16  # A derivative may use this degree, however low the solution's is.
_MIN_ROWS = 3  # A tie is broken by orders 1 and 2.


def extra_rows(field: Field) -> int:
    """The orders that a field needs past those of its solution."""
    return SWITCH_ROWS if field.switches else 1 if field.triggers else 0


class NotNativeWarning(UserWarning):
    """A solve could not be compiled for the CPU, so it runs in XLA or in diffrax's loop, slowly."""


def default_platform() -> str:
    """That of the device on which new arrays are put."""
    device = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def check_backend(backend: Any) -> None:
    if not (isinstance(backend, str) and backend in get_args(Backend)):
        choices = ", ".join(map(repr, get_args(Backend)))
        raise ValueError(f"Unknown backend {backend!r}. Choose one of {choices}.")


class Work(NamedTuple):
    """A step of degree p costs about p² + linear·p + fixed, in some unit."""

    linear: float
    fixed: float

    def __call__(self, degree: int) -> float:
        return degree**2 + self.linear * degree + self.fixed


@dataclasses.dataclass(frozen=True, eq=False)
class Expander:
    """Expands one field, to at most `rows` orders past the state."""

    field: Field
    rows: int
    backend: Backend
    parameters: int  # How many arrays it is given.
    function: Callable[..., Array] | None = None  # The field itself, for "jet".
    # How many times the field's own code it is compiled into. More keeps matrices whole sooner.
    code_factor: int = 1
    _built: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False)

    @functools.cached_property
    def _factors(self) -> list[Node]:
        products = [node for node in reachable(self.field.outputs) if node.op == "dot_general"]
        return [arg for node in products for arg in node.args]

    @property
    def small(self) -> bool:
        return self.field.cost <= _MAX_SCALARS_NATIVE

    @functools.cached_property
    def _is_dense(self) -> bool:
        """Whether matrix products are most of its work."""
        sizes = (x.size if x.value is None else np.count_nonzero(x.value) for x in self._factors)
        weighted = (self.code_factor * int(size) for size in sizes)
        return sum(size for size in weighted if size >= _MIN_DENSE) > self.field.cost / 2

    @functools.cached_property
    def _in_scalars(self) -> bool:
        """Products that are most of the work are faster whole, as are functions of arrays."""
        layered = any(
            self.code_factor * x.size >= _MIN_DENSE if x.shape[1:] else x.size >= _MIN_LAYER
            for x in self.field.graph.feedback
        )
        whole = self._is_dense or layered or self._is_stencil
        return (self.small or self.field.written_in_scalars) and not whole

    @property
    def _is_stencil(self) -> bool:
        """Whether it is mostly arithmetic on long arrays and on shifted copies of them."""
        nodes = [x for x in reachable(self.field.outputs) if x.is_series]
        if any(x.op in _MIXING for x in nodes):
            return False
        in_vectors = sum(x.size for x in nodes if x.op in ELEMENTWISE and x.size >= _MIN_LAYER)
        return in_vectors >= _MOSTLY * self.field.cost

    @property
    def _unrolled(self) -> bool:
        return self._in_scalars and not (self.field.cost_in_loops or self.program().grouped)

    @functools.cached_property
    def for_sweeps(self) -> "Expander":
        return dataclasses.replace(self, code_factor=4)

    @functools.cached_property
    def _watching(self) -> "Expander":
        """For use along a path. It is this one, unless the field without its slope is far less."""
        watched = self.field.without_slope
        pays = watched.cost <= _WORTH_OWN_CODE * self.field.cost and not self.field.cost_in_loops
        return dataclasses.replace(self, field=watched) if pays else self

    def function_of(self, form: Form, node: Node) -> Callable[[Sequence[Array]], Array]:
        """What gives the value of one of the field's nodes from the field's inputs."""
        if (form, node) not in self._built:
            self._built[form, node] = self.field.function_of(node, self._splits(form))
        return self._built[form, node]

    def over_orders(self, form: Form) -> OverOrders:
        if form is Form.NATIVE:
            return functools.partial(orders.over_orders, scalar=self._unrolled)
        return xla.over_orders

    @property
    def wants_native(self) -> bool:
        return self.backend in ("auto", "llvm")

    @functools.cached_property
    def error(self) -> NotNativeError | None:
        """What keeps the recurrence itself from native code."""
        field = self.field
        types: list[Any] = list(map(struct, field.inputs))
        t, y, signs, *params = types

        def expand(form: Form, point: Point) -> Any:
            return self.engine(form).expand(point, point.t, self.rows, 0)

        try:
            self.check_size()
            jax.eval_shape(
                lambda x: kernel.run(expand, [x], self.options()), Point(t, y, signs, params)
            )
        except NotNativeError as error:
            return error
        return None

    def check_size(self) -> None:
        if self.backend == "auto" and any(x.size > _MAX_MATRIX_NATIVE for x in self._factors):
            raise NotNativeError(
                "it has a `dot_general` on a matrix so large that XLA's is faster", "dot_general"
            )

    def _splits(self, form: Form) -> bool:
        """Whether the field is split into scalars."""
        return self._in_scalars if form is Form.NATIVE else self.field.cost <= _MAX_SCALARS_XLA

    def program(self, form: Form = Form.NATIVE) -> Program:
        return self.field.scalar_program if self._splits(form) else self.field.array_program

    @property
    def sums(self) -> int:
        """How many scalar inner sums an order takes."""
        return sum(s.type.size for s in self.program().sums)

    @functools.cached_property
    def cycles(self) -> tuple[float, float, float]:
        """A native step's cost as multiples of p², p and 1, by counts of operations alone.

        The weights are from profiles. A vector takes a cycle for each of a sum's p²/2 terms. An
        order waits some 30 cycles on its longest chain. A step's own choices take some hundreds,
        and going through XLA as much again.
        """
        operations = self.field.cost / (2 if self._in_scalars else 4) + self.field.cost_in_loops
        return (self.sums + 2) / 8, 30 + operations, 1000 + 4 * operations

    @property
    def step_cycles(self) -> float:
        square, linear, fixed = self.cycles
        return (square * _TYPICAL_DEGREE + linear) * _TYPICAL_DEGREE + fixed

    def steps_in(self, seconds: float) -> int:
        """Roughly how many explicit steps take so long."""
        return int(seconds * _CYCLES_PER_SECOND / self.step_cycles)

    @property
    def work(self) -> Work:
        square, linear, fixed = self.cycles
        return Work(linear / square, fixed / square)

    def subroutines(self, form: Form) -> Program:
        """The program for the several places in which sliding motion runs it."""
        if (form, "subroutines") not in self._built:
            self._built[form, "subroutines"] = self.program(form).as_subroutines()
        return self._built[form, "subroutines"]

    def _engine(self, form: Form, slides: bool, follows: bool) -> Engine:
        """One for each form, so that a kernel that expands often holds its recurrence once."""
        if (key := (form, slides, follows)) not in self._built:
            program, rows = self.program(form), self.rows + slides
            if slides:
                size = self.field.inputs[1].size
                program = sliding(self.subroutines(form), size, self.field.dtype, follows)
            elif follows:
                program = following(program)
            self._built[key] = (
                recurrence.engine(program, rows, self._unrolled)
                if form is Form.NATIVE
                else xla.engine(program, rows, form is Form.REVERSIBLE)
            )
        return self._built[key]

    def engine(self, form: Form, path: Path | None = None, slides: bool = False) -> Engine:
        """It may follow a path. That of the sliding recurrence has one more row."""
        if self.function is not None:
            from . import jet

            return jet.engine(self.function, self.rows)
        follower = self if slides or path is None else self._watching
        # Unless a smaller field follows paths, one recurrence serves with a path and without.
        if path is None or (follower is not self and path.given is np.False_):
            return self._engine(form, slides, False)
        inner = follower._engine(form, slides, True)

        def with_path(point: Point) -> Point:
            return point._replace(params=[*point.params, *path])

        return inner._replace(
            expand=lambda point, *rest: inner.expand(with_path(point), *rest),
            slope=lambda point: inner.slope(with_path(point)),
        )

    def motion(self, form: Form) -> Recurrence:
        """The recurrence of y alone."""
        if (form, "motion") not in self._built:
            types = list(map(struct, self.field.inputs))
            self._built[form, "motion"] = motion(self.program(form), types)
        return self._built[form, "motion"]

    @functools.cached_property
    def shifted(self) -> Shifted:
        rows = dependence(self.field.outputs.y, self.field.inputs[1], in_series=True)
        lengths, size = list(map(len, rows)), len(rows)
        check_fits(sum(lengths), size)
        columns = np.fromiter(itertools.chain.from_iterable(rows), int, sum(lengths))
        jacobian = Pattern.of((size, size), np.repeat(np.arange(size), lengths), columns)
        return Shifted(jacobian, self.field.mass)

    def listing(self, form: Form) -> Listing | None:
        """The field's code lists, unless its recurrence is the only way or the quicker one."""
        return self._listing if form is Form.NATIVE else None

    @functools.cached_property
    def _listing(self) -> Listing | None:
        field = self.field
        if field.double_double or field.cost > _MAX_LISTED or self._is_dense or self._is_stencil:
            return None
        return Listing.of(field, self.shifted.pattern)

    def magnitudes(
        self, form: Form, signs: Vector, params: Sequence[Array]
    ) -> Callable[[Scalar, Vector], Vector] | None:
        """`Field.magnitudes` as a function of t and y, if there is a mass."""
        if self.field.mass is None:
            return None
        function = self.function_of(form, self.field.magnitudes)
        return lambda t, y: function([t, y, signs, *params[: len(self.field.inputs) - 3]])

    def along(self, form: Form, signs: Vector, params: Sequence[Array]) -> Along:
        """The field on one branch, as an implicit step takes it."""
        if listing := self.listing(form):
            return Listed(listing, signs, listing.constants(params))
        return Recurring(
            form=form,
            recurrence=self.motion(form),
            inputs=lambda t, y: [t, y, signs, *params],
            base=self.motion(form),
            over_orders=self.over_orders(form),
            shifted=self.shifted,
            magnitudes=self.magnitudes(form, signs, params),
        )

    def obstacle(self, error: NotNativeError) -> str:
        """Why native code failed, and on which of the user's lines."""
        feedback = self.field.graph.feedback
        nodes = reachable(self.field.outputs, later=lambda node: feedback.get(node, ()))
        for node in (x for x in nodes if x.source):
            op, dtypes = (
                node.op.removesuffix(UNKNOWN),
                [d for x in (node, *node.args) for _, d in x.types],
            )
            if op == error.primitive:
                return f"{error}, at {line_of(node.source)}"
            inner = jaxprs_in_params(node.params)
            wraps = any(
                contains(x, lambda eqn: eqn.primitive.name == error.primitive) for x in inner
            )
            if wraps or (
                error.dtype is not None and error.dtype in dtypes and op not in ELEMENTWISE
            ):
                return f"{error}, in `{op}`, at {line_of(node.source)}"
        return f"{error}, at {users_line(error.tracebacks)}" if error.tracebacks else str(error)

    def report(self, error: NotNativeError, loop_only: bool = False) -> None:
        """Raise if native code was required, and else warn of a slower solve."""
        consequence = "its loop over the steps runs in XLA" if loop_only else "it runs in XLA"
        if self.backend == "llvm" and not loop_only:
            raise NotImplementedError(
                f'backend="llvm" cannot compile this problem: {self.obstacle(error)}. '
                'Use backend="auto" or backend="xla".'
            ) from None
        message = (
            f"This problem cannot be compiled natively: {self.obstacle(error)}. So {consequence}, "
            'which is slower. Pass backend="xla" to ask for that without this warning.'
        )
        if default_platform() == "cpu":
            warnings.warn(message, NotNativeWarning, stacklevel=1)

    def options(self, **others: bool) -> kernel.Options:
        return kernel.Options(self.small, self.backend == "llvm", **others)

    def stored(self, tree: T) -> T:
        """Arrays as this field's kernels take them, which in double-double is in two parts."""
        return widened(tree) if self.field.double_double else tree

    def rounded(self, tree: T) -> T:
        """The inverse of `stored`."""
        return part(tree, 0) if self.field.double_double else tree

    def run(
        self,
        function: Callable[..., Any],
        *args: Any,
        fallback: Form = Form.PORTABLE,
        has_native_steps: bool = False,
        **options: bool,
    ) -> Any:
        """`function(form, *args)`, as one native call where that is possible.

        A loop that `has_native_steps` runs each of them through this method if it is itself in XLA.
        """
        if self.field.double_double:  # Only native code can keep double-double exact.
            try:
                return kernel.run(function, args, self.options(**options, double_double=True))
            except NotNativeError as error:
                raise UnsupportedPrimitiveError(
                    f"This problem cannot be solved in double-double: {self.obstacle(error)}. "
                    "Write it with other operations, or leave `precision` out."
                ) from None
        if self.wants_native:
            try:
                self.check_size()
                return kernel.run(function, args, self.options(**options))
            except NotNativeError as error:
                if not has_native_steps:
                    self.report(error)
                elif self.error is None:  # Otherwise the step itself will report.
                    self.report(error, loop_only=True)
        given = [x.allocated() if isinstance(x, InPlace) else x for x in args]
        with own_arithmetic():
            return function(fallback, *given)


def prepare(
    function: FieldFunction,
    size: int,
    dtype: np.dtype,
    rows: int,
    backend: Backend,
    simplify: bool = True,
    double_double: bool = False,
    stiff: bool = False,
    varying: Sequence[Array] | None = None,
) -> tuple[Expander, list[Array]]:
    """An expander to this many rows, and its parameters' values."""
    order = max(rows + SWITCH_ROWS + 1, MIN_SWEEP_DEGREE + 1)
    field, params = trace_field(
        function, size, dtype, order, simplify, double_double, stiff, varying
    )
    rows = max(rows + extra_rows(field), _MIN_ROWS)
    if backend != "jet":
        return Expander(field, rows, backend, len(params)), params
    if field.switches or field.triggers:
        raise NotImplementedError(
            'backend="jet" cannot locate kinks, switches or events, and this problem has some. '
            'Use backend="auto".'
        )
    types = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (size,))]
    own: list[Array] = []
    closed, first = Closed(lambda t, y: function(t, y).slope, types, own), len(params)
    params += own
    return Expander(
        field, rows, backend, len(params), lambda t, y, p: closed(p[first:], t, y)
    ), params
