"""The form of a ready measure: the questions that it asks, and how it reduces their answers."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxeco.execution.batches import Measured, NamedArrays, first_failure, padded, unpadded
from jaxeco.execution.kept_programs import kept_call
from jaxeco.system import Model
from jaxeco.system.members import Overrides

# Called as `ask(model, params, y0=, rtol=, atol=)`. The answer has a `.status`, and the batch axes on every array.
PosedQuestion = Callable[..., PyTree]


class Labels(NamedTuple):
    """What a ready measure says about its variables. Axes left out are numbered."""

    dims: Mapping[str, tuple[str, ...]] = {}
    attrs: Mapping[str, Mapping[str, object]] = {}
    coords: Mapping[str, ArrayLike] = {}


@dataclass(frozen=True)
class ReadyMeasure:
    """A study puts the `questions` to a whole batch, and maps `reduce` over the members."""

    text: str
    questions: Callable[[Model], Sequence[PosedQuestion]]
    reduce: Callable[..., NamedArrays]  # (model, one member's answer to each question) -> its variables, in JAX
    labels: Callable[[Model], Labels]

    def function(self, model: Model, params: Overrides = None) -> NamedArrays:
        """The variables of one member, as a user's own measure would give them."""
        return self.reduce(model, *(ask(model, params) for ask in self.questions(model)))

    __call__ = function

    def __repr__(self) -> str:
        return self.text


def reduce_batch(measure: ReadyMeasure, model: Model, answers: Sequence[PyTree], width: int) -> Measured:
    """From the answers for a batch. The reduction always runs on arrays of `width` members."""
    count = len(answers[0].status)
    values = kept_call(_reduced, (measure, model), jax.tree.map(lambda x: padded(x, width), answers))
    status = first_failure([answer.status for answer in answers], count)
    return Measured({name: unpadded(x, count) for name, x in values.items()}, status)


def _reduced(measure: ReadyMeasure, model: Model, answers: Sequence[PyTree]) -> NamedArrays:
    return jax.vmap(lambda one: OrderedDict(measure.reduce(model, *one)))(answers)  # JAX would sort a plain dict


def labels_of(measure: object, model: Model) -> Labels:
    """Empty for a user's own measure."""
    method = getattr(measure, "labels", None)
    labels = method(model) if callable(method) else None
    return labels if isinstance(labels, Labels) else Labels()
