"""An expander apart from the values of its parameters, so that one trace can serve several uses."""

import collections
import threading
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._graph.lowering.linearised import marked
from .._graph.reading.field import FieldFunction
from .._graph.reading.rules import REGISTERED
from .._jaxpr.closures import Closed, digest
from .expander import Expander, prepare

_KEPT = 4  # A solve asks for its field three or four times in a row.

_lock = threading.Lock()
_recent: collections.OrderedDict[Hashable, "Prepared"] = collections.OrderedDict()


class Prepared(NamedTuple):
    expander: Expander
    function: Closed
    hoist: Closed

    @classmethod
    def of(
        cls,
        function: Closed,
        params: Sequence[Array],
        varied: Sequence[bool] | None,
        *settings: Any,
    ) -> "Prepared":
        """For `function(params, t, y)`. The `settings` are the other arguments of `prepare`."""
        found: list[Expander] = []

        def hoist(*params: Array) -> list[Array]:
            varying = None if varied is None else marked(params, varied)
            arguments: Any = *settings, varying
            expander, values = prepare(lambda t, y: function(params, t, y), *arguments)
            found.append(expander)
            return values

        closed = Closed(hoist, params, [])
        return cls(found[0], function, closed)

    def values(self, params: Sequence[Array]) -> list[Array]:
        """The expander's parameters."""
        return self.hoist([], *params)


def prepare_once(
    owner: Hashable,
    function: FieldFunction,
    size: int,
    dtype: np.dtype,
    *settings: Any,
    varying: Sequence[Array] | None = None,
) -> tuple[Prepared, list[Array]]:
    """A prepared field, and the traced values that it closes over.

    It is the last one again for the same `owner` and the very same jaxpr.
    """
    params: list[Array] = []
    closed = Closed(
        function, [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (size,))], params
    )
    # The addresses in the digest stay those of live objects, since the jaxpr is kept beside it.
    marks = None if varying is None else tuple(any(x is v for v in varying) for x in params)
    key = owner, digest(closed.parts, addresses=True), settings, marks, *REGISTERED.items()
    with _lock:
        entry = _recent.pop(key, None)
    entry = entry or Prepared.of(closed, params, marks, size, dtype, *settings)
    with _lock:
        _recent[key] = entry
        while len(_recent) > _KEPT:
            _recent.popitem(last=False)
    return entry, params
