"""The coarsest grid of times on which a model's noise is drawn. All members share it, and so their random numbers."""

import numpy as np

from jaxeco.symbolic.graph import Graph, state_nodes
from jaxeco.symbolic.host import Evaluation
from jaxeco.symbolic.past import past_nodes
from jaxeco.system.equations import Equations
from jaxeco.system.noise.sources import Gaussian

_REACH = 0.25  # of the shortest time scale at the model's defaults; a run halves the step where it must
# Without white noise, the rates are followed between the draws, which need be no closer than this share of a timescale.
FINEST_OF_TIMESCALE = 1 / 16
_NUDGE = 1e-4  # relative


def base_step(equations: Equations, starts: tuple[np.ndarray, ...], params: tuple[np.ndarray, ...]) -> float:
    """A power of two, so that round output times lie on the grid."""
    noise, layout = equations.noise, equations.states
    if noise is None or equations.is_discrete:
        return 1.0

    def outputs(graph: Graph, x: np.ndarray) -> np.ndarray:
        given = dict(zip(graph.inputs, [0, *layout.split(x), *params], strict=True))
        given |= {
            node: np.broadcast_to(given[state_nodes(graph)[node.params["leaf"]]], node.shape)
            for node in past_nodes(graph)
        }
        values = Evaluation(given)
        return np.concatenate([values[node].ravel() for node in graph.outputs])

    x = np.concatenate([start.ravel() for start in starts])
    size, rates = np.where(x == 0, np.abs(x).max() or 1, np.abs(x)), outputs(equations.graph, x)
    with np.errstate(all="ignore"):
        jacobian = np.array(
            [(outputs(equations.graph, x + move) - rates) / move.sum() for move in np.diag(_NUDGE * size)]
        )
        found = [
            np.sqrt(np.abs(jacobian * jacobian.T).sum(axis=1)),
            np.abs(rates / size) * layout.spread(equations.keeps_sign),
        ]
        if noise.diffusion is not None:
            found.append((outputs(noise.diffusion.graph, x) / size) ** 2 * (noise.own_orders >= 1))
    quickest = np.nan_to_num(found, posinf=0).max()
    named = dict(zip(equations.params.names, params, strict=True))
    timescales = [source.timescale for source in noise.sources if isinstance(source, Gaussian)]
    if timescales:
        shortest = min(np.min(named[each] if isinstance(each, str) else each) for each in timescales)
        quickest = quickest if noise.diffusion else min(quickest, 1 / (FINEST_OF_TIMESCALE * shortest))
        quickest = max(quickest, 1 / shortest)
    return float(2 ** np.floor(np.log2(_REACH / quickest))) if quickest > 0 else 1.0
