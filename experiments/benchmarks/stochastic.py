"""10,000 Gillespie runs of SIR against a plain Python loop, and the exact final size of 1,000."""

import random
from functools import partial

import numpy as np

import multiscale
from experiments import manual
from experiments.benchmarks.shared.timing import fastest
from tamanrasset.stochastic import final_size

RUNS = 10_000


def plain_loop(model: multiscale.Model, times: list[float]) -> list[list[int]]:
    """The susceptibles of each run at the saved times."""
    beta, gamma, paths = model.parameters["beta"], model.parameters["gamma"], []
    for _ in range(RUNS):
        S, I, t, path = int(model.initial["S"]), int(model.initial["I"]), 0.0, []
        while I and len(path) < len(times):
            infection = beta * S * I
            total = infection + gamma * I
            t += random.expovariate(total)
            while len(path) < len(times) and times[len(path)] < t:
                path.append(S)
            if random.random() * total < infection:
                S, I = S - 1, I + 1
            else:
                I -= 1
        paths.append(path + [S] * (len(times) - len(path)))
    return paths


def main() -> None:
    model, times = multiscale.load("sir"), np.linspace(0, 80, 21)
    ours = partial(multiscale.simulate_stochastic, model, times, runs=RUNS)
    peer = partial(plain_loop, model, times.tolist())
    ends = ours()["S"][:, -1].to_numpy(), np.array(peer())[:, -1]
    if abs(ends[0].mean() - ends[1].mean()) > 5 * ends[0].std() * np.sqrt(2 / RUNS):
        raise RuntimeError("The two do not sample the same process.")
    fast, slow = fastest([ours, peer], 3)
    rows = [
        ["10,000 Gillespie runs of SIR among 1,000 people, 21 times", f"{manual.rounded(fast)} s"],
        ["The same in a plain Python loop", f"{manual.rounded(slow / fast)} times as long"],
    ]
    for period in ("exponential", "constant"):
        (taken,) = fastest([partial(final_size, 1000, 1, 0.002, period)], 3)
        rows.append([f"The final size of 1,000, {period} period", f"{manual.rounded(taken)} s"])
    manual.table("stochastic", ["Job, warm", "Time"], rows)
