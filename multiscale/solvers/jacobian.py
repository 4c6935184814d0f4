"""A model's Jacobian at a point, for analysis: dense without strata, LowRank with them."""

from collections.abc import Iterable

import jax
import numpy as np
from scipy import sparse

from multiscale.model.model import Model
from multiscale.solvers.blocks import as_sparse, is_local
from multiscale.solvers.integrate import Values
from multiscale.solvers.lowrank import LowRank
from multiscale.solvers.system import State, System, system_of


def positions(model: Model, names: Iterable[str]) -> np.ndarray:
    """The rows of the Jacobian that belong to these states. Shared states come first."""
    system, wanted = system_of(model), set(names)
    widths = [1] * len(system.shared) + [system.size] * len(system.cells)
    return np.flatnonzero(np.repeat([n in wanted for n in system.shared + system.cells], widths))


def partials(model: Model, values: Values, t: float = 0.0) -> State:
    system = system_of(model)
    with jax.enable_x64(True):
        arguments = np.float64(t), system.pack(values), system.constants(model)
        return jax.device_get(system.jitted("partials", system.partials)(*arguments))


def jacobian(model: Model, values: Values, t: float = 0.0) -> np.ndarray | LowRank:
    slopes = partials(model, values, t)
    system = system_of(model)
    return _assemble(system, slopes) if slopes.cells else slopes.shared.T


def fastest_rate(model: Model, values: Values) -> float:
    """An estimate of the Jacobian's spectral radius. 0 if it has none that is finite."""
    matrix = jacobian(model, values)
    with np.errstate(all="ignore"):
        vector, logs = np.cos(np.arange(matrix.shape[0])), []
        for _ in range(30):
            vector = matrix.apply(vector) if isinstance(matrix, LowRank) else matrix @ vector
            logs.append(np.log(np.linalg.norm(vector)))
            vector /= np.linalg.norm(vector)
        rate = float(np.exp(np.mean(logs[10:])))
    return rate if np.isfinite(rate) else 0.0


def _assemble(system: System, slopes: State) -> LowRank:
    """Chain the partial derivatives through the couplings.

    The change of each input is `local @ dw + spread @ border`, and `border = right @ dw` holds
    the changes of the shared states and of the totals.
    """
    cells, first = system.size, len(system.shared)
    size = first + cells * len(system.cells)
    rank = first + sum(link.classes for link in system.links.values() if not is_local(link))
    right = np.eye(rank, size) * (np.arange(rank) < first)[:, None]
    nothing = sparse.csr_array((cells, size))
    local = [nothing] * first
    spread = [np.broadcast_to(unit, (cells, rank)) for unit in np.eye(first, rank)]
    for i in range(len(system.cells)):
        local.append(sparse.eye_array(cells, size, k=first + i * cells, format="csr"))
        spread.append(np.zeros((cells, rank)))

    def row(slope: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        used = [p for p in range(len(local)) if slope[p].any()]
        near = (local[p].multiply(slope[p][:, None]) for p in used if local[p].nnz)
        far = (slope[p][:, None] * spread[p] for p in used)
        return sparse.csr_array(sum(near, nothing)), sum(far, np.zeros((cells, rank)))

    filled = first
    for link, slope in zip(system.links.values(), slopes.cells[len(system.cells) :], strict=True):
        near, far = row(slope)
        if is_local(link):
            local.append(as_sparse(link) @ near)
            spread.append(as_sparse(link) @ far)
            continue
        weights = (np.eye(link.classes) if link.mixing is None else link.mixing)[:, link.source]
        right[filled : filled + link.classes] = weights @ near + (weights @ far) @ right
        local.append(nothing)
        spread.append(np.eye(link.classes + 1, rank, k=filled)[link.target])
        spread[-1][link.target == link.classes] = 0
        filled += link.classes

    rows = [row(slope) for slope in slopes.cells[: len(system.cells)]]
    top = slopes.shared.T @ np.array([s[0] for s in spread])
    # The shared rows get a diagonal block, taken off again in the low-rank part, so that the
    # blocks can be inverted wherever the cells' own can.
    pivots = -(np.abs(np.diagonal(top[:, :first])) + (np.diagonal(top[:, :first]) == 0))
    corner = sparse.csr_array(np.eye(first, size) * pivots[:, None])
    blocks = sparse.vstack([corner, *(near for near, _ in rows)], format="csr")
    left = np.vstack([top - np.eye(first, rank) * pivots[:, None], *(far for _, far in rows)])
    return LowRank(blocks, left, right)
