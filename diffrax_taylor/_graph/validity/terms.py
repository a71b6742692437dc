"""Takes a node apart into its terms or its factors."""

from collections.abc import Collection, Sequence

import numpy as np

from ..nodes import Node, reachable
from ..powers import SCALINGS

SUM = "add", "sub"
LONG_SUMS = "dot_general", "reduce_sum", "sparse_product"  # Their terms are not nodes.


def series_among(nodes: Sequence[Node]) -> list[Node]:
    return [x for x in nodes if x.is_series]


def leaves(root: Node, ops: Collection[str]) -> list[Node]:
    """The nodes that these operations make `root` of."""
    nodes = reachable([root], lambda x: x.args if x.is_series and x.op in ops else ())
    return [x for x in nodes if not (x.is_series and x.op in ops)]


def terms_of(root: Node) -> list[Node]:
    """The series that `root` adds up."""
    return series_among(leaves(root, SUM))


def factors_of(root: Node, moves: Collection[str] = ("broadcast_in_dim", "reshape")) -> list[Node]:
    """Series of which one must vanish for `root` to."""
    return series_among(leaves(root, {"mul", *SCALINGS, *moves}))


def _is_of_exponentials(divisor: Node) -> bool:
    """Whether it is made of exponentials and positive numbers, with nothing that could cancel.

    It then comes near zero only where their operands say so, as in a gate of an ion channel.
    """
    parts = leaves(divisor, {"add", "mul", "div", "watch", "broadcast_in_dim", "reshape"})
    return all(x.op == "exp" or (x.value is not None and np.all(x.value > 0)) for x in parts)


def vanishing_factors(root: Node) -> list[Node]:
    """The factors that can come near zero without their own operands showing it."""
    return [x for x in factors_of(root) if x.op != "power" and not _is_of_exponentials(x)]
