"""The kinds of model. No code outside this package asks which one it has: see `Stepper` for what it may ask."""

from functools import cache

from jaxeco.errors import InputError
from jaxeco.integrate.adaptive import AdaptiveStepper
from jaxeco.integrate.events import WithEvents
from jaxeco.integrate.noise.stepper import WithNoise
from jaxeco.integrate.running_out import WithRunningOut
from jaxeco.integrate.sliding import WithSliding
from jaxeco.integrate.stepper import Question, Stepper
from jaxeco.integrate.timed_switches import WithTimedSwitches
from jaxeco.integrate.triggers import WithTriggers
from jaxeco.kinds.delay.stepper import Delayed
from jaxeco.kinds.maps.stepper import Discrete
from jaxeco.kinds.ordinary import Ordinary
from jaxeco.system import Model
from jaxeco.system.delays import Delays
from jaxeco.system.forms import Form
from jaxeco.system.maps import Lags
from jaxeco.system.members import checked

__all__ = ["KINDS", "Question", "kind_of", "require"]

KINDS: dict[type[Form], type[Stepper]] = {Form: Ordinary, Delays: Delayed, Lags: Discrete}


def kind_of(model: Model) -> type[Stepper]:
    equations = model.traced.equations
    kind = KINDS[type(equations.form)]
    # Each goes in front of those before it.
    wanted = {
        WithRunningOut: equations.may_run_out.any(),
        WithSliding: equations.surfaces.nodes,
        WithTriggers: equations.events is not None and equations.events.conditions,
        WithTimedSwitches: not equations.timetable.is_empty,
    }
    for front, is_needed in wanted.items():
        if is_needed and issubclass(kind, AdaptiveStepper):
            kind = _behind(front, kind)
    kind = kind if equations.events is None else _behind(WithEvents, kind)
    return kind if equations.noise is None else _behind(WithNoise, kind)


@cache
def _behind(front: type[Stepper], kind: type[Stepper]) -> type[Stepper]:
    """The same kind of model, with its steps interrupted."""
    return type(kind.__name__ + front.__name__, (front, kind), {"__module__": __name__, "is_composed": True})


def require(model: Model, question: Question) -> None:
    """Refuse a question that the model's kind does not answer."""
    if (refusal := kind_of(checked(model)).refusal(model.traced.equations, question)) is not None:
        raise InputError(f"{model.name} {refusal}")
