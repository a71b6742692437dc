"""The gradient of a likelihood for an SBML model, through AMICI, with only the solver changed.

The model is Kholodenko's MAP kinase cascade (Eur. J. Biochem. 267, 2000), which oscillates. It is
written in Antimony here, and any SBML file can take its place. It needs `pip install ".[sbml]"`.
"""

import tempfile

import amici
import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from amici.importers.antimony import antimony2sbml
from amici.importers.sbml import SbmlImporter
from amici.importers.utils import MeasurementChannel

from diffrax_taylor import ImplicitTaylor

jax.config.update("jax_enable_x64", True)

CASCADE = """
Raf -> RafP;     V1 * Raf / ((1 + ErkPP / Ki) * (10 + Raf))
RafP -> Raf;     V2 * RafP / (8 + RafP)
Mek -> MekP;     k3 * RafP * Mek / (15 + Mek)
MekP -> MekPP;   k3 * RafP * MekP / (15 + MekP)
MekPP -> MekP;   V5 * MekPP / (15 + MekPP)
MekP -> Mek;     V5 * MekP / (15 + MekP)
Erk -> ErkP;     k7 * MekPP * Erk / (15 + Erk)
ErkP -> ErkPP;   k7 * MekPP * ErkP / (15 + ErkP)
ErkPP -> ErkP;   V9 * ErkPP / (15 + ErkPP)
ErkP -> Erk;     V9 * ErkP / (15 + ErkP)

V1 = 2.5; Ki = 9; V2 = 0.25; k3 = 0.025; V5 = 0.75; k7 = 0.025; V9 = 0.5
Raf = 90; RafP = 10; Mek = 280; MekP = 10; MekPP = 10; Erk = 280; ErkP = 10; ErkPP = 10
"""

with tempfile.TemporaryDirectory() as folder:
    active_erk = MeasurementChannel("active_erk", formula="ErkPP", sigma=10.0)
    importer = SbmlImporter(antimony2sbml(CASCADE), from_file=False)
    importer.sbml2jax("cascade", f"{folder}/cascade", observation_model=[active_erk])
    model = amici.import_model_module("cascade", folder).Model()

times = jnp.linspace(200, 4000, 20)
made_up_data = 150 + 100 * jnp.sin(times / 250)


def likelihood(logs, solver):
    return model.simulate_condition(
        p=model.parameters * jnp.exp(logs),
        ts_dyn=times,
        ts_posteq=jnp.zeros(0),
        my=made_up_data,
        iys=jnp.zeros(len(times), int),
        iy_trafos=jnp.zeros(len(times), int),
        ops=jnp.zeros((len(times), 0)),
        nps=jnp.zeros((len(times), 0)),
        solver=solver,
        controller=diffrax.PIDController(rtol=1e-9, atol=1e-9),
        root_finder=optx.Newton(rtol=1e-9, atol=1e-9),
        adjoint=diffrax.RecursiveCheckpointAdjoint(),
        steady_state_event=diffrax.steady_state_event(),
        max_steps=2**14,
    )[0]


logs = jnp.zeros_like(model.parameters)
ours, theirs = (jax.grad(likelihood)(logs, x) for x in (ImplicitTaylor(), diffrax.Kvaerno5()))
print(f"{'parameter':10}{'ImplicitTaylor':>16}{'Kvaerno5':>16}")
for name, a, b in zip(model.parameter_ids, ours, theirs, strict=True):
    print(f"{name:10}{a:16.5f}{b:16.5f}")
