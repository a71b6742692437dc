"""1 024 Van der Pol oscillators, split across devices, with SIMD lanes on each CPU."""

import diffrax
import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from diffrax_taylor import AdaptiveDegreeController, AdaptiveTaylor

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)


def solve(mu):
    controller = AdaptiveDegreeController(rtol=1e-12, atol=1e-12)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, mu: jnp.stack([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])),
        AdaptiveTaylor(controller),
        0.0,
        20.0,
        None,
        jnp.array([2.0, 0.0]),
        mu,
        stepsize_controller=controller,
    ).ys[0]


mesh, spec = jax.make_mesh((jax.device_count(),), ("members",)), PartitionSpec("members")
# diffrax's loop does not pass `shard_map`'s check of which values vary, so that is turned off.
sharded = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)

mus = jnp.linspace(0, 3, 1024)
ys = jax.jit(sharded)(jax.device_put(mus, NamedSharding(mesh, spec)))
difference = abs(jax.device_get(ys) - jax.vmap(solve)(mus)).max()
print(f"Solved {len(ys)} members on {len(ys.sharding.device_set)} devices.")
print(f"Largest difference from one device: {difference:.1e}")
