"""Gross turnover: what a rate would be if its gains and losses added up instead of cancelling.

It is the natural yardstick for "this rate is zero to rounding", and it has the rate's own units.
"""

import jax.numpy as jnp

from jaxeco.symbolic.graph import LINEAR, Graph, Values


def turnover(graph: Graph, values: Values) -> Values:
    gross: Values = {}
    for node in graph.nodes:
        value = values[node]
        args = [gross[arg] for arg in node.args]
        if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            gross[node] = value
        elif node.op in ("add", "add_any", "sub"):
            gross[node] = args[0] + args[1]
        elif node.op == "neg":
            gross[node] = args[0]
        elif node.op == "div":
            gross[node] = args[0] / jnp.abs(values[node.args[1]])
        elif node.op in LINEAR or node.op in ("mul", "dot_general", "select_n", "convert_element_type"):
            gross[node] = node.apply(*args)
        else:
            gross[node] = jnp.abs(value)
    return gross
