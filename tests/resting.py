"""Models whose equilibria and R0 have closed forms, and changes of their units."""

import numpy as np
import sympy as sp

from multiscale import Model, Strata
from multiscale.model.nodes import symbol
from multiscale.model.scales import inlined_field, inlined_start


def in_other_units(model, factors, time):
    """The model of factors[x] times each state x, whose rates are `time` times as fast."""
    old = {symbol(name): symbol(name) / symbol(f"unit_{name}") for name in model.states}
    field, start = inlined_field(model), inlined_start(model)
    speed = {x: symbol("unit_time") * symbol(f"unit_{x}") for x in field}
    return Model(
        {x.name: speed[x] * rate.xreplace(old) for x, rate in field.items()},
        {x.name: symbol(f"unit_{x}") * value for x, value in start.items()},
        {**model.parameters, "unit_time": time, **{f"unit_{n}": f for n, f in factors.items()}},
    )


def multiplied_out(model):
    equations = {x.name: sp.expand(rate) for x, rate in inlined_field(model).items()}
    return Model(equations, model.initial, model.parameters)


SEIR = Model(
    {
        "S": "m*(S + E + I + R) - b*S*I/N - m*S",
        "E": "b*S*I/N - (a + m)*E",
        "I": "a*E - (g + m)*I",
        "R": "g*I - m*R",
        "C": "a*E",
    },
    {"S": 1e6 - 1, "E": 0, "I": 1, "R": 0, "C": 0},
    {"m": 4e-5, "b": 1.5, "a": 0.125, "g": 0.2, "N": 1e6},
)
VIRUS = Model(
    {"T": "s - d*T - b*T*V", "I": "b*T*V - k*I", "V": "p*I - c*V - b*T*V"},
    {"T": 1e3, "I": 0, "V": 1e-3},
    {"s": 1e4, "d": 0.01, "b": 2.4e-8, "k": 1, "p": 3000, "c": 23},
)
CHEMOSTAT = Model(
    {"S": "D*(F - S) - r*S*X/(K + S)/Y", "X": "X*(r*S/(K + S) - D)"},
    {"S": 0, "X": 1e-6},
    {"D": 0.25, "F": 10, "r": 1, "K": 0.3, "Y": 0.5},
)
PREDATION = Model({"x": "x*(2 - y)", "y": "y*(x - 3)"}, {"x": 1, "y": 1})

# SIR with births in each patch of a ring, where everyone moves to either side at the rate `move`.
RING = {"b": 0.6, "m": 0.02, "g": 0.2, "move": 0.05, "N": 1e6}
_PATCH = {
    "S": "m*N - b*{S}*{I}/N - m*{S}",
    "I": "b*{S}*{I}/N - (g + m)*{I}",
    "R": "g*{I} - m*{R}",
}


def ring_written_out(patches):
    equations, initial = {}, {}
    for i in range(patches):
        own = {x: f"{x}{i}" for x in _PATCH}
        for x, rate in _PATCH.items():
            sides = f"{x}{(i - 1) % patches} + {x}{(i + 1) % patches}"
            equations[own[x]] = f"{rate.format(**own)} + move*({sides} - 2*{own[x]})"
        initial |= {own["S"]: "N", own["I"]: int(i == 0), own["R"]: 0}
    return Model(equations, initial, RING)


def sides_of_ring(patches):
    return np.roll(np.eye(patches), 1, axis=0) + np.roll(np.eye(patches), -1, axis=0)


def _ring(patches, states, **columns):
    table = {"patch": np.arange(patches), "seed": np.eye(patches)[0], **columns}
    sides = {"axis": "patch", "classes": table["patch"], "values": sides_of_ring(patches)}
    return Strata(table, ["patch"], states, {"sides": sides})


def joined_ring(contacts, counted=False):
    """Births equal deaths, so migration joins all the patches in one conserved total."""
    cases = "contacts*S*I/N"
    local = {"S": f"births*(S + I + R) - {cases}", "I": f"{cases} - g*I", "R": "g*I"}
    equations = {x: f"{e} - m*{x} + move*(contact({x}, sides) - 2*{x})" for x, e in local.items()}
    initial = {"S": "N - seed", "I": "seed", "R": 0}
    if counted:
        equations["C"], initial["C"] = cases, 0
    strata = _ring(len(contacts), [*equations], contacts=contacts)
    return Model(equations, initial, {**RING, "births": RING["m"]}, strata=strata)


def ring_as_strata(patches):
    equations = {
        x: f"{rate.format(S='S', I='I', R='R')} + move*(contact({x}, sides) - 2*{x})"
        for x, rate in _PATCH.items()
    }
    strata = _ring(patches, [*_PATCH])
    return Model(equations, {"S": "N", "I": "seed", "R": 0}, RING, strata=strata)
