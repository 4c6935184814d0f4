"""One warm stratified solve against CVODE with GMRES, at equal error, and its growth with cells.

The error is the largest at 41 times over all cells, relative to the largest value of each state.
It is measured against CVODE at rtol 1e-13.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from sksundae.cvode import CVODE

import multiscale
import tamanrasset
from experiments import manual
from experiments.benchmarks.shared.problems import with_copies
from experiments.benchmarks.shared.timing import fastest, seconds

EPS = 1e-4
ERRORS = (1e-5, 1e-6, 1e-7, 1e-8)
TOLERANCES = 10.0 ** -np.arange(3, 11.1, 0.5)

Solve = Callable[[float], list[np.ndarray]]


def ours(model: multiscale.Model, times: np.ndarray) -> Solve:
    def solve(rtol: float) -> list[np.ndarray]:
        result = multiscale.simulate(model, times, rtol=rtol, atol=1e-3 * rtol)
        return [result[name].values for name in "SIR"]

    return solve


def peer(model: multiscale.Model, times: np.ndarray) -> Solve:
    p, table, n = model.parameters, model.strata.table, len(model.strata)
    groups = ("PS", "HSH", "CPN")
    mu = table.get("own", 1.0) * sum(table[f"is_{g}"] * p[f"mu_{g}"] for g in groups)
    risk = table.get("risk")
    inflow = table["share"] * sum(table[f"is_{g}"] * p[f"inflow_{g}"] for g in groups)
    progression = p["delta"] / p["eps"]
    removal = mu + progression
    start = np.concatenate([table["S0"], table["I0"], [0.0]])

    def field(t: float, y: np.ndarray, rate: np.ndarray) -> None:
        S, I = y[:n], y[n:-1]
        infected = I.sum()
        force = (p["alpha_S"] * S.sum() + p["alpha_I"] * infected) / p["eps"] + p["alpha"]
        infections = force * S if risk is None else force * risk * S
        rate[:n] = inflow - mu * S - infections
        rate[n:-1] = infections - removal * I
        rate[-1] = progression * infected - p["mu_R"] * y[-1] + p["inflow_R"]

    return with_cvode(field, start, times)


def peer_with_mixing_and_ageing(model: multiscale.Model, times: np.ndarray) -> Solve:
    """The table lists the cells by group and then by age, so the states reshape to those axes."""
    p, strata = model.parameters, model.strata
    groups = strata.classes("group")
    shape = (len(groups), len(strata.classes("age")), -1)
    table = {name: column.reshape(shape) for name, column in strata.table.items()}
    mu = np.reshape([p[f"mu_{g}"] for g in groups], (-1, 1, 1))
    inflow = table["share"] * np.reshape([p[f"inflow_{g}"] for g in groups], (-1, 1, 1))
    mixing = np.array(strata.matrices["mixing"].values)

    progression = p["delta"] / p["eps"]
    loss = mu + p["ageing"] * (np.arange(shape[1]) < shape[1] - 1)[:, None]
    removal = loss + progression
    start = np.concatenate([table["S0"].ravel(), table["I0"].ravel(), [0.0]])

    def field(t: float, y: np.ndarray, rate: np.ndarray) -> None:
        people, changes = y[:-1].reshape(2, *shape), rate[:-1].reshape(2, *shape)
        S, I = people
        infected = I.sum(axis=(1, 2))
        force = (p["alpha_S"] * S.sum() + p["alpha_I"] * mixing @ infected) / p["eps"] + p["alpha"]
        infections = force[:, None, None] * S
        changes[0] = inflow - loss * S - infections
        changes[1] = infections - removal * I
        changes[:, :, 1:] += p["ageing"] * people[:, :, :-1]
        rate[-1] = progression * infected.sum() - p["mu_R"] * y[-1] + p["inflow_R"]

    return with_cvode(field, start, times)


def with_cvode(field: Callable[..., None], start: np.ndarray, times: np.ndarray) -> Solve:
    cells = len(start) // 2

    def solve(rtol: float) -> list[np.ndarray]:
        solver = CVODE(field, rtol=rtol, atol=1e-3 * rtol, linsolver="gmres", max_num_steps=10**6)
        y = solver.solve(times, start).y
        return [y[:, :cells], y[:, cells:-1], y[:, -1]]

    return solve


def error(found: list[np.ndarray], exact: list[np.ndarray]) -> float:
    return max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(found, exact, strict=True))


def with_own_rates(model: multiscale.Model) -> multiscale.Model:
    """Each cell with a death rate and a susceptibility of its own."""
    strata = model.strata
    own, risk = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(strata)))
    table = {**strata.table, "own": own, "risk": risk}
    changed = {"mu": f"own*({model.definitions['mu']})", "F": f"risk*({model.definitions['F']})"}
    return model.replace(
        strata=multiscale.Strata(table, strata.axes, strata.states),
        definitions={**model.definitions, **changed},
    )


def against_cvode(
    model: multiscale.Model, times: np.ndarray, theirs: Callable[..., Solve] = peer
) -> np.ndarray:
    """(errors, 2): our seconds and the peer's."""
    solvers = ours(model, times), theirs(model, times)
    exact = solvers[1](1e-13)
    errors = [np.array([error(solve(rtol), exact) for rtol in TOLERANCES]) for solve in solvers]
    rows = []
    for limit in ERRORS:
        loosest = [TOLERANCES[found <= limit][0] for found in errors]
        rows.append(fastest([partial(s, rtol) for s, rtol in zip(solvers, loosest, strict=True)]))
    return np.array(rows)


def main() -> None:
    model = tamanrasset.model().with_values({"eps": EPS})
    times = np.linspace(0, model.time, 41)
    first = seconds(partial(ours(model, times), 1e-6))
    plain, varied = (against_cvode(m, times) for m in (model, with_own_rates(model)))
    coupled = tamanrasset.model(ageing=True, assortative=0.5).with_values({"eps": EPS})
    mixed = against_cvode(coupled, times, peer_with_mixing_and_ageing)
    rows = [
        [name, f"{limit:.0e}", *map(manual.rounded, (1e3 * own, 1e3 * other, other / own))]
        for name, found in (
            ("As it is", plain),
            ("With rates for each cell", varied),
            ("With mixing and ageing", mixed),
        )
        for limit, (own, other) in zip(ERRORS, found, strict=True)
    ]
    header = ["Model", "Error at most", "multiscale, ms", "CVODE, ms", "Ratio"]
    manual.table("stratified", header, rows)
    manual.fill("stratified-ratio", manual.span(plain[:, 1] / plain[:, 0]))
    manual.fill("stratified-first", manual.rounded(first))
    # The same accuracy for each cell, whose values are ten times smaller.
    jobs = [
        partial(multiscale.simulate, m, times, rtol=1e-6, atol=atol)
        for m, atol in ((model, 1e-9), (with_copies(model, 10), 1e-10))
    ]
    small, large = fastest(jobs)
    manual.fill("stratified-growth", manual.rounded(large / small))
