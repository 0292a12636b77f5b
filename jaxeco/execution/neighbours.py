"""An order in which similar members lie side by side, so that those which step together also finish together."""

import jax
import numpy as np
from jaxtyping import PyTree

from jaxeco.system.members import Member

# With more values than this that vary, no two members of a batch are much alike.
_MOST_VARYING = 6
# Of each value's rank. Those of all the varying values must fit one 64-bit integer.
_BITS = 10


def in_order(arguments: PyTree, rows: np.ndarray) -> np.ndarray:
    """`rows` along a Z-shaped curve (Morton's order) through the ranks of their parameters and starting values."""
    is_member = lambda x: isinstance(x, Member)
    member = next(filter(is_member, jax.tree.leaves(arguments, is_leaf=is_member)))
    varying: list[np.ndarray] = []
    for leaf in (*member.params, *member.start):
        is_broadcast = leaf.strides[0] == 0
        if not is_broadcast and len(varying) <= _MOST_VARYING:
            values = leaf[rows].reshape(rows.size, -1)
            varying += list(values.T[(values != values[:1]).any(axis=0)][: _MOST_VARYING + 1])
    if len(varying) > _MOST_VARYING:
        return rows
    position, bits = np.zeros(rows.size, np.int64), np.arange(_BITS)
    # For each rank, its bits set as far apart as there are values, so that those of the others fit between them.
    spread = (np.arange(1 << _BITS)[:, None] >> bits & 1) @ (1 << bits * len(varying))
    for i, values in enumerate(varying):
        distinct, ranks = np.unique(values, return_inverse=True)
        position |= spread[(ranks << _BITS) // distinct.size] << i
    return rows[np.argsort(position, kind="stable")]
