"""Seeded random food webs, put together from the usual parts.

A web has one or two producers, A and B, and one or two consumers, C and D. Its links have functional responses of
their own, and it has one twist. Twists, and the first link's response, come round in turn with the seed, so that a few
consecutive seeds hold them all. The axes are the death rates of the first producer and of the last consumer.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tests.zoo.case import Case, plane

TWISTS = ("allee", "mutualism", "stages", "quotas", "patches", "seasons", "pulses", "closed", "delay")
# What one consumer eats, from the food on offer (attack rate times density) and the consumers' own density.
RESPONSES = {
    "holling2": lambda food, eaters, p: food / (1 + p.handling * food),
    "holling3": lambda food, eaters, p: food**p.hill / (1 + p.handling * food**p.hill),
    "linear": lambda food, eaters, p: food,
    "ratio": lambda food, eaters, p: food / (p.sharing * eaters + food),
    "interference": lambda food, eaters, p: food / (1 + p.handling * food + p.crowding * eaters),
    "capped": lambda food, eaters, p: jnp.minimum(food, 1 / p.handling),
    "ivlev": lambda food, eaters, p: -jnp.expm1(-p.handling * food) / p.handling,
}
# Each link names the food and then its eater.
SHAPES = (("AC",), ("AC", "BC"), ("AC", "CD"), ("AC", "AD"), ("AC", "AD", "CD"), ("BC",))


class Web(NamedTuple):
    twist: str
    producers: list[str]
    consumers: list[str]
    links: dict[str, str]


def _production(web: Web, t, y, p) -> dict:
    """The producers' growth, and the rates of their quotas and nutrient."""
    rates = {}
    if web.twist == "quotas":
        rates["R"] = p.dilution * (p.supply - y.R)
    for name in web.producers:
        N, r = getattr(y, name), getattr(p, f"r{name}")
        rival = sum(getattr(y, other) for other in web.producers if other != name)
        crowding = N + getattr(p, f"c{name}") * rival
        if web.twist == "quotas":
            Q, uptake = getattr(y, f"Q{name}"), 2 * y.R / (getattr(p, f"c{name}") + y.R)
            growth = 1.5 * r * (1 - 1 / Q)
            rates[f"Q{name}"], rates["R"] = uptake - growth * Q, rates["R"] - uptake * N
        elif web.twist == "closed":
            growth = 1.3 * r * y.R / (getattr(p, f"c{name}") + y.R)
        elif web.twist == "allee" and name == "A":
            growth = r * (1.5 * N / (p.mates + N) - crowding)
        elif web.twist == "mutualism":
            growth = r * (p.alone + p.benefit * rival / (0.5 + rival) - N)
        elif web.twist == "seasons":
            growth = r * (1 + p.swing * jnp.sin(2 * jnp.pi * t / p.T + (name == "B")) - crowding)
        else:
            growth = r * (1 - crowding / p.K)
        rates[name] = growth * N
    return rates


def _rates(web: Web, t, y, p, then) -> dict:
    """`then` is the state whose meals become consumers now."""
    rates = _production(web, t, y, p) | dict.fromkeys(web.consumers, 0.0)
    for link, response in web.links.items():
        food, eater = link

        def eaten(at, food=food, eater=eater, response=response):
            offered = getattr(p, f"a{food}{eater}") * getattr(at, food)
            return RESPONSES[response](offered, getattr(at, eater), p) * getattr(at, eater)

        rates[food] -= eaten(y)
        born = "J" if web.twist == "stages" and eater == "C" else eater
        rates[born] = rates.get(born, 0.0) + p.e * eaten(then)
    for name in web.producers + web.consumers:
        N = getattr(y, name)
        rates[name] -= getattr(p, f"d{name}") * N
        if web.twist == "patches":
            rates[name] += p.moving * (N[::-1] - N)
    if web.twist == "stages":
        rates["J"] -= (p.maturing + p.dJ) * y.J
        rates["C"] += p.maturing * y.J
    if web.twist == "closed":
        rates["R"] = -sum(rates.values())
    return rates


def _parameters(web: Web, draw) -> dict:
    params = dict(handling=draw(0.4, 1.2), hill=draw(1.3, 2.2), crowding=draw(0.5, 2), e=draw(0.5, 0.8), K=1.0)
    for name in web.producers:
        params |= {f"r{name}": draw(0.8, 1.3), f"c{name}": draw(0.2, 1.1)}
    params |= {f"d{name}": draw(0.1, 0.25) for name in web.producers + web.consumers}
    params |= {f"a{link}": draw(1.2, 2.4) for link in web.links}
    params["sharing"] = draw(2, 6)  # with less, a ratio-dependent consumer nearly always eats up its food
    special = {
        "allee": dict(mates=draw(0.1, 0.3)),
        "mutualism": dict(alone=draw(0.3, 0.8), benefit=draw(1.4, 2.2)),
        "stages": dict(maturing=draw(0.3, 0.8), dJ=draw(0.05, 0.15)),
        "quotas": dict(dilution=draw(0.3, 0.6), supply=draw(1.5, 3.0)),
        "patches": dict(moving=draw(0.05, 0.3), K=np.array([draw(1.0, 1.5), draw(0.4, 0.9)])),
        "seasons": dict(swing=draw(0.3, 0.9), T=draw(4, 12)),
        "pulses": dict(kept=draw(0.4, 0.8), T=draw(3, 6)),
        "delay": dict(tau=draw(1.5, 3)),
    }
    return params | special.get(web.twist, {})


def random_web(seed: int) -> Case:
    random = np.random.default_rng(seed)
    draw = lambda low, high: round(float(random.uniform(low, high)), 3)
    twist, kinds = TWISTS[seed % len(TWISTS)], list(RESPONSES)
    # Mutualism needs both producers, and delay scans are too slow for more than two species.
    shapes = {"mutualism": [SHAPES[1], SHAPES[5]], "delay": SHAPES[:1]}.get(twist, SHAPES)
    shape = shapes[random.integers(len(shapes))]
    responses = [kinds[seed % len(kinds)], *(kinds[i] for i in random.integers(len(kinds), size=len(shape) - 1))]
    names = sorted({"A", *"".join(shape)})
    producers, consumers = [name for name in names if name in "AB"], [name for name in names if name in "CD"]
    web = Web(twist, producers, consumers, dict(zip(shape, responses, strict=True)))

    params = _parameters(web, draw)
    states = {name: draw(0.3, 0.7) if name in producers else draw(0.1, 0.3) for name in names}
    rates, options = lambda t, y, p: _rates(web, t, y, p, y), {}
    if twist == "stages":
        states["J"] = 0.1
        options = dict(species={name: ["J", "C"] if name == "C" else [name] for name in names})
    elif twist == "quotas":
        states |= {"R": 1.0} | {f"Q{name}": 2.0 for name in producers}
        options = dict(ranges={f"Q{name}": (1.01, 10) for name in producers})
    elif twist == "patches":
        states = {name: np.array([value, 0.6 * value]) for name, value in states.items()}
        options = dict(species={name: [f"{name}[0]", f"{name}[1]"] for name in names})
    elif twist == "seasons":
        options = dict(period="T")
    elif twist == "pulses":
        options = dict(pulse=(lambda t, y, p: {name: p.kept * getattr(y, name) for name in producers}, "T"))
    elif twist == "closed":
        states = {name: value / 200 for name, value in states.items()} | {"R": 1.5}
        options = dict(total=list(states))
    elif twist == "delay":
        rates, options = lambda t, y, p, past: _rates(web, t, y, p, past(t - p.tau)), dict(delay="tau")
    deaths = {"dA": (draw(0.05, 0.1), draw(0.85, 1.15)), f"d{consumers[-1]}": (draw(0.06, 0.1), draw(0.6, 0.9))}
    axes = plane(5 if twist == "delay" else 8, **deaths)
    return Case(f"web{seed}_{twist}", rates, states, params, axes, expected=names, **options)
