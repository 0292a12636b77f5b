"""Contenders that stand for a user's whole script, laid out as in `contenders`.

Each makes its own imports, whose order and time count. They also run on a baseline, so they use only names of 0.1.0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from scripts.answers import Answers
from scripts.workloads import OWN_MODELS, grid

Job = Callable[[Any], Any]


def _own_model(name: str) -> tuple[Any, dict[str, int]]:
    import jaxeco as je
    from scripts.compilations import count_compilations

    compiled = count_compilations()
    return je.Model(*OWN_MODELS[name].arguments), compiled


def own_map(name: str, side: int) -> Job:
    import jaxeco as je

    (model, compiled), axes = _own_model(name), grid(OWN_MODELS[name].box, side)
    return lambda _: Answers.of_scan(je.scan(model, axes, progress=False))._replace(compiled=compiled)


def own_gradient(name: str) -> Job:
    """Of the second consumer's invasion rate on the first one's cycle."""
    import jaxeco as je

    (model, compiled), parameter = _own_model(name), OWN_MODELS[name].saturation

    def invasion(value: Any) -> tuple[Any, Any]:
        found = je.invasion_rate(model, {parameter: value}, invader=list(model.species)[1])
        return found.rate, (found.error, found.kind)

    def run(_: None) -> Answers:
        import jax

        (rate, others), slope = jax.value_and_grad(invasion, has_aux=True)(float(model.params[parameter]))
        rate, error, kind = (np.ravel(np.asarray(x)) for x in (rate, *others))
        assert kind == je.Kind.CYCLE
        outcome = np.select([rate > error, rate < -error], ["invades", "excluded"], "undecided")
        return Answers(outcome, rate, error, float(slope), compiled)

    return run


def bonsall_holt_map(box: dict[str, tuple[float, float]], side: int) -> Job:
    import jaxeco as je

    model = je.models.bonsall_holt()
    return lambda _: Answers.of_scan(je.scan(model, grid(box, side), progress=False))


def ensemble_after_jax() -> Job:
    import jax.numpy as jnp

    jnp.ones(3).sum().block_until_ready()
    from scripts.contenders import ensemble

    return ensemble()
