"""The figures and numbers of docs/orbits.md, and the outbreaks of docs/tamanrasset.md."""

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.optimize import brentq

import multiscale
import tamanrasset
from experiments import manual
from tamanrasset.epidemiology import drawings, outbreaks, words


def _model(equations: dict[str, str], initial: dict[str, float], time: float) -> multiscale.Model:
    return multiscale.Model(equations, initial, {"eps": 0.01}, small="eps", time=time)


def fitzhugh_nagumo() -> tuple[multiscale.Model, float]:
    """Each of these gives a model, and its period or first exit by another method."""

    def pace(v: float) -> float:
        return (1 - v**2) / (v + 0.7 - 0.8 * (v - v**3 / 3 + 0.5))

    equations = {"v": "(v - v^3/3 - w + 0.5)/eps", "w": "v + 0.7 - 0.8*w"}
    return _model(equations, {"v": 2, "w": 0}, 5), quad(pace, 2, 1)[0] + quad(pace, -2, -1)[0]


def oregonator(q: float = 8e-4) -> tuple[multiscale.Model, float]:
    def z(x: float) -> float:
        return x * (1 - x) * (x + q) / (x - q)

    def slope(x: float) -> float:
        return z(x) * (1 / x - 1 / (1 - x) + 1 / (x + q) - 1 / (x - q))

    low, high = brentq(slope, 1.5 * q, 10 * q, xtol=1e-16), brentq(slope, 0.1, 0.9)
    bottom = brentq(lambda x: z(x) - z(high), q * (1 + 1e-9), low, xtol=1e-17)
    top = brentq(lambda x: z(x) - z(low), high, 1, xtol=1e-16)
    arcs = [(top, high), (bottom, low)]
    period = sum(quad(lambda x: slope(x) / (x - z(x)), *ends, epsabs=1e-12)[0] for ends in arcs)
    equations = {"x": f"(x*(1 - x) - z*(x - {q})/(x + {q}))/eps", "z": "x - z"}
    return _model(equations, {"x": 0.5, "z": 0.1}, 10), period


def predator_and_prey(a: float = 0.25, d: float = 0.4) -> tuple[multiscale.Model, float]:
    fold, most = (1 - a) / 2, (1 + a) ** 2 / 4
    least = brentq(lambda y: np.log(y / most) - (y - most) / a, 1e-3, a)
    top = brentq(lambda x: (1 - x) * (a + x) - least, fold, 1)
    rise = quad(lambda x: (1 - a - 2 * x) / ((1 - x) * (x - d * (a + x))), top, fold)[0]
    equations = {
        "prey": f"prey*(1 - prey - predators/({a} + prey))/eps",
        "predators": f"predators*(prey/({a} + prey) - {d})",
    }
    return _model(equations, {"prey": 0.9, "predators": 0.1}, 15), rise + np.log(most / least) / d


def epidemic() -> tuple[multiscale.Model, float]:
    left = brentq(lambda S: S - 1 - np.log(S / 0.9) / 2, 1e-3, 0.5)
    equations = {"S": "1 - S - 2*S*I/eps", "I": "(2*S - 1)*I/eps - I"}
    exit_time = brentq(lambda t: t + 2 * (1 - left) * np.expm1(-t), 0.1, 5)
    return _model(equations, {"S": 0.9, "I": 0.1}, 3), exit_time


def main() -> None:
    cases = {
        "van der Pol": (multiscale.load("van_der_pol"), 3 - 2 * np.log(2)),
        "FitzHugh-Nagumo": fitzhugh_nagumo(),
        "Oregonator": oregonator(),
        "Rosenzweig-MacArthur": predator_and_prey(),
        "SIR with births": epidemic(),
    }
    results = {name: multiscale.orbit(model) for name, (model, _) in cases.items()}
    rows = []
    for name, result in results.items():
        value = result.period or result.jumps[0].time
        what = "period" if result.period else "first exit"
        error = f"{abs(value / cases[name][1] - 1):.0e}"
        rate = [f"{result.order:.2f}", result.expected_rate]
        rows.append([name, f"{what} {value:.7f}", error, result.verdict, *rate])
    header = ["Model", "Value", "Relative error", "Verdict", "Order", "Theory"]
    manual.table("orbit-accuracy", header, rows)

    figure = Figure(figsize=(8, 7.5), layout="constrained")
    for ax, name in zip(figure.subplots(2), ("van der Pol", "Rosenzweig-MacArthur"), strict=True):
        results[name].plot(ax).set_title(name)
    manual.figure("portraits", figure)

    values = {"alpha": 0, "alpha_I": 3e-5, "eps": 1e-3}
    found = outbreaks.find(tamanrasset.model("none").with_values(values, time=290), True)
    header, *rows = words.outbreak_rows(found)
    manual.table("outbreaks", header, rows)
    manual.figure("outbreaks", drawings.outbreaks(found))


if __name__ == "__main__":
    main()
