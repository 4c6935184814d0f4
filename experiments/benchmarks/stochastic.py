"""10,000 Gillespie runs of SIR against a plain Python loop, and the exact final size of 1,000."""

import random
from functools import partial

import numpy as np
from shared.timing import fastest, seconds

import multiscale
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
    print(f"First call, with compiling: {seconds(ours):.1f} s")
    print(f"Mean of S at the end: {ours()['S'][:, -1].mean():.0f}, {np.mean(peer(), 0)[-1]:.0f}")
    fast, slow = fastest([ours, peer], 3)
    print(f"multiscale {fast:.3f} s, Python {slow:.2f} s, ratio {slow / fast:.1f}")
    for period in ("exponential", "constant"):
        (taken,) = fastest([partial(final_size, 1000, 1, 0.002, period)], 3)
        print(f"Final size of 1,000 people, {period} period: {taken:.2f} s")


if __name__ == "__main__":
    main()
