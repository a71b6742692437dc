"""Ensembles across devices and processes."""

import json
import pathlib
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

from benchmarks.problems import PCR3BP

from ..solving import final

pytestmark = pytest.mark.cpu_only

STARTS = np.array(PCR3BP.y0) + np.linspace(0, 0.01, 16)[:, None]


def ensemble(kind):
    return jax.vmap(lambda y0: final(PCR3BP.term, y0, 5.0, kind, throw=False))


def sharded(kind):
    mesh, spec = jax.make_mesh((2,), ("orbits",)), PartitionSpec("orbits")
    run = jax.shard_map(ensemble(kind), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    y0s = jax.make_array_from_callback(STARTS.shape, NamedSharding(mesh, spec), lambda i: STARTS[i])
    compiled = jax.jit(run).lower(y0s).compile()
    return compiled(y0s), compiled.as_text()


@pytest.mark.parametrize("kind", ["fixed", "adaptive", "native"])
def test_two_devices(kind):
    got, text = sharded(kind)
    assert "diffrax_taylor_" in text and "all-gather" not in text and "all-reduce" not in text
    assert len(got.sharding.device_set) == 2
    np.testing.assert_array_equal(got, ensemble(kind)(jnp.array(STARTS)))


WORKER = """
import sys, jax
jax.config.update("jax_enable_x64", True)
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
from tests.interface.test_sharding import sharded
print(sharded("adaptive")[0].addressable_data(0).tolist())
"""


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    root = pathlib.Path(__file__).parents[2]
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, rank], cwd=root, stdout=subprocess.PIPE
        )
        for rank in "01"
    ]
    try:
        halves = [json.loads(w.communicate(timeout=240)[0].splitlines()[-1]) for w in workers]
    finally:
        for worker in workers:
            worker.kill()
    np.testing.assert_array_equal(np.concatenate(halves), ensemble("adaptive")(jnp.array(STARTS)))
