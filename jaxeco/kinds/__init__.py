"""The kinds of model. No code outside this package asks which one it has: see `Stepper` for what it may ask."""

from jaxeco.errors import InputError
from jaxeco.integrate.events import with_events
from jaxeco.integrate.stepper import Question, Stepper
from jaxeco.kinds.delay.stepper import Delayed
from jaxeco.kinds.ordinary import Ordinary
from jaxeco.system import Model
from jaxeco.system.delays import Delays
from jaxeco.system.forms import Form
from jaxeco.system.members import checked

__all__ = ["KINDS", "Question", "kind_of", "require"]

KINDS: dict[type[Form], type[Stepper]] = {Form: Ordinary, Delays: Delayed}


def kind_of(model: Model) -> type[Stepper]:
    equations = model.traced.equations
    kind = KINDS[type(equations.form)]
    return kind if equations.events is None else with_events(kind)


def require(model: Model, question: Question) -> None:
    """Refuse a question that the model's kind does not answer."""
    if (refusal := kind_of(checked(model)).refusal(model.traced.equations, question)) is not None:
        raise InputError(f"{model.name} {refusal}")
