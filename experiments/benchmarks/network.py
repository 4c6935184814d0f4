"""Loading and solving a sparse reaction network of 200 states, and one of 2,000."""

import resource
import tempfile
from pathlib import Path

import multiscale
from experiments import manual
from experiments.benchmarks.shared.problems import reaction_network
from experiments.benchmarks.shared.timing import in_new_process, seconds

SIZES = (200, 2000)
# How far apart the species of a reaction may be. The further, the more the factors fill.
REACHES = (8, 60)


def cost(size: int, reach: int) -> tuple[float, float]:
    """Seconds without the imports, and the peak of the whole process in GB."""
    load, simulate = multiscale.load, multiscale.simulate
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "network.toml"
        file.write_text(reaction_network(size, reach))
        taken = seconds(lambda: simulate(load(file)))
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    rows = []
    for reach in REACHES:
        (small, _), (large, memory) = (in_new_process(cost, size, reach) for size in SIZES)
        rows.append([str(reach), *map(manual.rounded, (small, large, large / small, memory))])
    manual.table("network", ["Reach", "200 states, s", "2,000 states, s", "Ratio", "GB"], rows)
