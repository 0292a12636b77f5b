"""A kind of model that the package does not have: it must need only its own class, and be refused what it lacks."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco import kinds
from jaxeco.integrate.records import SolverState, TrialStep
from jaxeco.integrate.stepper import Question, Stepper
from jaxeco.numerics.batched import int32, select
from jaxeco.system.forms import Form
from tests.examples import competition, consumers, logistic


class Yearly(Stepper):
    """Each coordinate gains its rate once a year. For logistic rates, in logs, that is Ricker's map."""

    description = "a yearly model"
    answers = frozenset({Question.TRAJECTORY})

    def rate_at(self, state, t, z):
        return self.equations.field(t, self.densities(z), self.constants.params)

    def start(self, initial):
        z, year = self.layout.split(initial.z), jnp.ones(())
        return SolverState(initial.t, z, self.rate_at(None, initial.t, z), year, year, int32(0), int32(je.Status.OK))

    def next_h(self, state, until=jnp.inf):
        return state.h

    def attempt(self, state, h):
        z = tuple(map(jnp.add, state.z, state.dz))
        return TrialStep(h, z, self.rate_at(state, state.t + h, z), jnp.zeros(()), None)

    def commit(self, state, trial, take, active, until=jnp.inf):
        return select(take, state._replace(t=state.t + trial.h, z=trial.z, dz=trial.dz, steps=state.steps + 1), state)

    def z_at(self, state, t):
        return self.flat(state.z)

    def final_status(self, state):
        return state.status


@pytest.fixture
def yearly(monkeypatch):
    monkeypatch.setitem(kinds.KINDS, Form, Yearly)


@pytest.mark.parametrize("kept", [None, 0.25])
def test_a_new_kind_is_stepped_with_or_without_events(yearly, kept):
    pulses = [] if kept is None else [je.Pulse(lambda t, y, p: {"N": kept * y.N}, every=3)]
    model, expected = je.Model(logistic.rates, logistic.states, logistic.params, pulses=pulses), [0.1]
    for year in range(8):
        N = expected[-1] * (kept if pulses and year in (3, 6) else 1)
        expected.append(N * np.exp(2.3 * (1 - N)))
    assert_allclose(je.simulate(model, {"r": 2.3}, t=np.arange(9)).y["N"], expected, rtol=1e-12)


PAIR = je.Model(lambda t, y, p: {"A": y.A * (p.r - y.A - y.B / 2), "B": y.B * (1 - y.B)}, {"A": 1, "B": 1}, {"r": 1})
RANGE, COUNTS = {"r": (0.1, 2)}, pd.DataFrame({"time": [0, 1, 2, 3], "A": [1, 2, 3, 3], "B": [1, 1, 1, 1]})
UNANSWERED = {
    "equilibrium": lambda: je.equilibrium(PAIR),
    "attractor": lambda: je.attractor(PAIR),
    "invasion_rate": lambda: je.invasion_rate(PAIR, invader="A"),
    "invasion_threshold": lambda: je.invasion_threshold(PAIR, invader="A", along=RANGE),
    "scan": lambda: je.scan(PAIR, {"r": [1, 2]}),
    "boundary": lambda: je.boundary(PAIR, RANGE, invader="A"),
    "bifurcations": lambda: je.bifurcations(PAIR, RANGE),
    "all_equilibria": lambda: je.all_equilibria(PAIR),
    "all_attractors": lambda: je.all_attractors(PAIR),
    "invasion_graph": lambda: je.invasion_graph(competition),
    "ensemble": lambda: je.ensemble(PAIR, {"r": np.ones(2)}, je.measures.outcome()),
    "sensitivity": lambda: je.sensitivity(PAIR, lambda model, p: je.equilibrium(model, p).y["A"]),
    "fit": lambda: je.fit(PAIR, COUNTS),
    "decompose": lambda: je.mechanisms.decompose(PAIR, invader="A"),
    "dominance_rules": lambda: je.mechanisms.dominance_rules(consumers, resource="N"),
    "niche_and_fitness": lambda: je.mechanisms.niche_and_fitness(PAIR),
    "niche_overlap": lambda: je.mechanisms.niche_overlap(PAIR),
    "per_capita_growth": lambda: je.mechanisms.per_capita_growth(PAIR),
}


@pytest.mark.parametrize("ask", UNANSWERED.values(), ids=UNANSWERED)
def test_a_question_that_a_kind_does_not_list_is_refused(yearly, ask):
    with pytest.raises(je.InputError, match=r"is a yearly model, for which jaxeco has no .*can give: trajectories"):
        ask()


def test_only_the_kinds_and_the_model_name_a_kind():
    package, names = (
        Path(je.__file__).parent,
        re.compile(r"\b(Delays|Delayed|DelayOptions|Ordinary)\b(?!,? [a-z])|\.delays\b"),
    )
    knowing = {path.relative_to(package) for path in package.rglob("*.py") if names.search(path.read_text("utf-8"))}
    forms = {"system/delays.py", "system/maps.py", "system/model.py"}
    assert {path.as_posix() for path in knowing if path.parts[0] != "kinds"} == forms
