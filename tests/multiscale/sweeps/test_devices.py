"""The code that a GPU would run: it lowers for CUDA, is shared among devices, and fits memory."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import tamanrasset
from multiscale import Model, load, sweep
from multiscale.solvers.drivers import widths, xla
from multiscale.solvers.numeric.system import system_of
from multiscale.sweeps.engine import Engine

SLOW_FAST = Model(
    {"x": "-k*z", "z": "(x - z)/eps"}, {"x": 1, "z": 0}, {"k": 1, "eps": 1e-3}, small="eps", time=1
)
DOSES = [{"every": 0.3, "set": {"x": "x + 1"}}]
SWITCHES = {"x": "-k*(t > 0.5)*z - (x > 0.7)", "z": "(x - z)/eps"}
RESET = [{"when": "x < 0.6", "delay": 0.1, "set": {"x": 1}}]
CHAIN = {f"x{i}": f"k*(x{max(i - 1, 0)} - 2*x{i})" for i in range(30)}
# A model, the parameter to vary, and the kind of sweep.
SWEEPS = {
    "error": (SLOW_FAST, "k", "error"),
    "layers": (load("hiv7"), "alpha_I", "reduced"),
    "switches and events": (
        SLOW_FAST.replace(equations=SWITCHES, events=DOSES + RESET),
        "k",
        "full",
    ),
    "doses that start layers": (SLOW_FAST.replace(events=DOSES), "k", "reduced"),
    "algebraic": (load("implicit_manifold"), "eps", "reduced"),
    "dense": (Model(CHAIN, dict.fromkeys(CHAIN, 1), {"k": 1}, time=1), "k", "full"),
    "mixing and ageing": (tamanrasset.model(ageing=True, assortative=0.5), "alpha", "full"),
}


def programs_of(name, monkeypatch):
    """Each System and Batch that a sweep hands to a driver. The direct one makes them here."""
    model, parameter, kind = SWEEPS[name]
    seen, make = {}, Engine._in_threads

    def recorded(engine, chosen, system, batch):
        seen[system] = batch
        return make(engine, "kernel" if system.size else "direct", system, batch)

    monkeypatch.setattr(Engine, "_in_threads", recorded)
    design = {parameter: model.parameters[parameter] * np.linspace(0.9, 1.1, 4)}
    assert (sweep(model, design, kind=kind, totals=True)["status"] == "ok").all()
    return seen.items()


@pytest.mark.parametrize("name", SWEEPS)
def test_every_kind_of_sweep_lowers_for_cuda(name, monkeypatch):
    for system, batch in programs_of(name, monkeypatch):
        with jax.enable_x64(True):
            function = xla.compiled(system, jax.devices(), len(batch)).traced
            exported = jax.export.export(function, platforms=["cuda"])(*xla.arguments(batch))
        assert exported.platforms == ("cuda",)
        assert {str(out.dtype) for out in exported.out_avals} == {"float64"}
        assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("name", ["dense", "mixing and ageing"])
def test_the_estimate_of_memory_bounds_what_xla_allocates(name, monkeypatch):
    ((system, batch),) = programs_of(name, monkeypatch)
    with jax.enable_x64(True):
        function = xla.compiled(system, jax.devices(), len(batch)).traced
        use = function.lower(*xla.arguments(batch)).compile().memory_analysis()
    needed = use.temp_size_in_bytes + use.output_size_in_bytes + use.argument_size_in_bytes
    estimate = len(batch) * widths.bytes_in_a_run(system, len(batch.times), batch.stops.shape[1])
    assert needed <= estimate <= 5 * needed


def test_a_gpu_gets_no_more_runs_than_its_memory_holds():
    system = system_of(SWEEPS["mixing and ageing"][0])
    saved = 8 * 8065 * 101
    for memory in (2**28, 2**33, 2**36):
        device = SimpleNamespace(memory_stats=lambda memory=memory: {"bytes_limit": memory})
        assert memory / 50 < saved * widths.on_a_gpu(device, system, 101, 2) < memory / 4


SHARDED = """
import jax, numpy as np, multiscale
seen, get = [], jax.device_get
jax.device_get = lambda found: seen.append(len(found.status.sharding.device_set)) or get(found)
k = np.linspace(0, 2, 101)

def check(model, exact, **settings):
    settings |= {"driver": "xla", "rtol": 1e-9, "totals": True}
    result = multiscale.sweep(model, {"k": k}, [1], **settings)
    np.testing.assert_allclose(result["x"][:, 0], exact, rtol=1e-7)

equations = {"x": "-k*(t > 0.25)*z", "z": "(x - z)/eps"}
values = {"k": 1, "eps": 1e-3}
dose = [{"at": 0.5, "set": {"x": "x + 1"}}]
dosed = multiscale.Model(equations, {"x": 1, "z": 0}, values, small="eps", time=1, events=dose)
check(dosed, np.exp(-0.75 * k) + np.exp(-0.5 * k), kind="reduced")
strata = multiscale.Strata({"g": ["a", "b"]}, ["g"], ["x"])
check(multiscale.Model({"x": "-k*sum(x)"}, {"x": 1}, values, strata=strata), 2 * np.exp(-2 * k))
assert set(seen) == {3}, seen
"""


def test_runs_are_sharded_over_several_devices():
    forced = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    done = subprocess.run([sys.executable, "-c", SHARDED], capture_output=True, env=forced)
    assert done.returncode == 0, done.stderr.decode()
