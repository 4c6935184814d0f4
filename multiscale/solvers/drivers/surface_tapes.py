"""A model's switches on states and its events, as tapes for the direct driver."""

import numpy as np

from multiscale.solvers.arithmetic.graph import Graph
from multiscale.solvers.arithmetic.recording import Recording
from multiscale.solvers.arithmetic.state import leaves
from multiscale.solvers.native.tape import Tapes, interpreter
from multiscale.solvers.numeric.formulas import Point
from multiscale.solvers.numeric.system import Constants, System
from multiscale.solvers.numeric.written_out import written_out
from multiscale.solvers.step.dynamics import firing_of, switching_of
from multiscale.solvers.step.switching import Span

# The memory begins with so many numbers, and then so many rows of states.
NUMBERS, _ROWS = 3, 5


class SurfaceTapes:
    """`Switching` recorded with every cell written out.

    The tape "settle" reads t, and the rows of the state and its tolerance. It leaves the new state,
    and with events a row for each of the other parts of `Fired`. The tape "review" reads the three
    numbers of a Span, and the rows of y1, y0 and the bends. It leaves the new y1, and then a row of
    the excess.
    """

    def __init__(self, system: System) -> None:
        graph = Graph()
        xp = Recording(graph)
        switching, split = switching_of(system), written_out(system).split

        def inputs(name: str, count: int) -> np.ndarray:
            return xp.vector([graph.input((name, i)) for i in range(count)])

        t0, t1, instant = numbers = inputs("numbers", NUMBERS)
        rows = [inputs(f"row {i}", system.states) for i in range(_ROWS)]
        parameters = inputs("parameters", len(system.parameters))
        columns = [inputs(f"column {name}", system.size) for name in system.columns]

        first, second, *bends = map(split, rows)
        point = Point(t0, first, parameters, columns)
        if system.memories:
            settled, *more = firing_of(system).fire(xp, point, second)
        else:
            settled, more = switching.settle(xp, point, second), []
        span = Span(t0, t1, instant, second, first, tuple(bends))
        reviewed, excess = switching.review(xp, span, (parameters, columns))

        outputs = {
            "settle": [
                *np.concatenate(leaves(settled)),
                *np.repeat(xp.vector(more), system.states),
            ],
            "review": [*np.concatenate(leaves(reviewed)), *[excess] * system.states],
        }
        varying = list(np.concatenate([numbers, *rows]))
        self._first_fixed = len(varying)
        self._tapes = Tapes(varying, list(np.concatenate([parameters, *columns])), outputs)

    def arrays(self, constants: Constants) -> dict[str, np.ndarray]:
        """What taped.ll needs for one run, by the names of its context."""
        tapes, memory = self._tapes, self._tapes.memory.copy()
        fixed = np.concatenate([constants.parameters, *constants.columns])
        memory[self._first_fixed :][: len(fixed)] = fixed
        interpreter().run(tapes.tapes["setup"], memory)
        return {
            "surface_memory": memory,
            "settle_tape": tapes.tapes["settle"],
            "settled": memory[tapes.results["settle"]],
            "review_tape": tapes.tapes["review"],
            "reviewed": memory[tapes.results["review"]],
        }


def surface_tapes(system: System) -> SurfaceTapes:
    return system.code("surface tapes", lambda: SurfaceTapes(system))
