"""The layers that events start in the runs of a reduced model, followed all at once."""

import numpy as np

from multiscale.model.evaluate import small_value
from multiscale.model.model import Model, with_values_of
from multiscale.model.scales import LAYER_BEGIN
from multiscale.solvers.landing import Ends, Lander, full_model, has_derived_start
from multiscale.solvers.numeric.form import Values
from multiscale.solvers.start import layer_of
from multiscale.sweeps.batches import constants_of, count, rows_of
from multiscale.sweeps.designs import Design
from multiscale.sweeps.engine import Engine
from multiscale.sweeps.layers import Layers, largest, sizes_of
from multiscale.sweeps.starts import starts


class ManyRuns(Lander):
    """For the runs of a design."""

    def __init__(self, model: Model, design: Design, engine: Engine, rtol: float) -> None:
        start = None
        if has_derived_start(model) and design.keys().isdisjoint(model.states):
            start = starts(full_model(model), design, engine, rtol)[0]
        super().__init__(model, count(design), start)
        self._design, self._engine, self._rtol = design, engine, rtol

    def given(self, model: Model, runs: np.ndarray) -> Values:
        return constants_of(model, rows_of(self._design, runs))

    def layer_ends(self, model: Model, start: Values, runs: np.ndarray, t: np.ndarray) -> Ends:
        assert model.origin is not None
        source = model.origin.model
        # That of the model's own start has the form of the problem, and its time scale.
        layer = layer_of(source, model.origin.order)
        begun = {term: 0 * start[state] for state, names in layer.terms.items() for term in names}
        begun |= start
        sizes = sizes_of(layer, begun, begun)
        scales = {name: np.maximum(largest(begun[name]), size) for name, size in sizes.items()}

        rows = rows_of(self._design, runs) | {LAYER_BEGIN: model.begin + t}
        problem = with_values_of(layer.problem, source)
        layers = Layers(problem, layer, self._engine, self._rtol, scales)
        terms, faults = layers.carefully(rows, begun, np.zeros(len(runs), int))

        whole = layer.summed(terms, small_value(source, self.given(source, runs)))
        return Ends({state: terms[state] for state in whole}, whole, scales, faults)
