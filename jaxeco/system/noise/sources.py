"""The sources of randomness that a user can put in a model. Each numeric argument may be a parameter's name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxeco.errors import InputError
from jaxeco.symbolic.tracing import required_arguments
from jaxeco.system.domains import as_numbers

Argument: TypeAlias = ArrayLike | str


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    def __post_init__(self) -> None:
        for name, given in self.arguments.items():
            if not isinstance(given, str):
                object.__setattr__(self, name, np.array(as_numbers(given, f"{name}= of {type(self).__name__}")))

    @property
    def arguments(self) -> dict[str, Any]:
        """The numeric ones."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "function"}

    def __repr__(self) -> str:
        shown = lambda x: repr(x) if isinstance(x, str) else f"<array {x.shape}>" if x.shape else f"{x:g}"
        return f"{type(self).__name__}({', '.join(f'{name}={shown(x)}' for name, x in self.arguments.items())})"


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Source):
    """A normal variable of the environment. A vector `mean` or `sd` makes it a vector.

    In a map it is drawn afresh each step or, with a timescale, is autoregressive. In continuous time it is an
    Ornstein-Uhlenbeck process, and needs a timescale.

    Args:
        mean: its mean.
        sd: its stationary standard deviation.
        timescale: values this far apart in time have a correlation of 1/e.
        correlation: between the shocks to its entries: one number, or a matrix.

    Examples:
        >>> import jaxeco as je
        >>> je.noise.Gaussian(sd="sigma", timescale=3)
        Gaussian(mean=0, sd='sigma', timescale=3, correlation=0)
    """

    mean: Argument = 0
    sd: Argument = 1
    timescale: Argument = 0
    correlation: Argument = 0


@dataclass(frozen=True, eq=False, repr=False)
class Markov(Source):
    """An environment that switches among the states 0, 1, 2, ... Use it as an index, as in `p.germination[p.E]`.

    Args:
        transitions: a square matrix, with a row for each present state. In a map it holds the probabilities of the
            next state. In continuous time it holds the rates of switching, and its diagonal is ignored.
    """

    transitions: Argument


@dataclass(frozen=True, eq=False, repr=False)
class Resample(Source):
    """An environment that is one row of a table, such as an observed year, drawn at random.

    Args:
        values: the table, with a row for each observation.
        every: the time after which a new row is drawn.
    """

    values: Argument
    every: Argument = 1


@dataclass(frozen=True, eq=False, repr=False)
class White(Source):
    """White noise with correlated sources, for `diffusion=`. A bare function has independent ones.

    Args:
        function: `function(t, y, p)` returns a dict with the factor of dW, in Ito's sense, for each noisy state.
        correlation: one number, or a matrix over the entries of those states, in the model's order.
    """

    function: Callable[..., Mapping[str, Any]]
    correlation: Argument = 0

    def __post_init__(self) -> None:
        if required_arguments(self.function, "diffusion") != 3:
            raise InputError('diffusion must take (t, y, p), as in lambda t, y, p: {"N": p.s * y.N}')
        super().__post_init__()
