"""A reactor at constant pressure, written in JAX from a gas that Cantera has loaded.

The state is the temperature, and then the mass fractions. The rate laws are those that GRI-Mech 3.0
uses: Arrhenius', with third bodies, and with Lindemann's or Troe's fall-off.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

_MOST_MOLECULES = 3  # On one side of a reaction.
_NO_TERM = 1e30  # A temperature that takes its term out of Troe's formula.


def _arrhenius(rates: list[Any], gas_constant: float) -> Callable[[Any], Any]:
    factors = np.array([x.pre_exponential_factor for x in rates])
    exponents = np.array([x.temperature_exponent for x in rates])
    barriers = np.array([x.activation_energy for x in rates]) / gas_constant
    return lambda heat: factors * jnp.exp(exponents * jnp.log(heat) - barriers / heat)


def _mass_action(counts: np.ndarray) -> Callable[[Any], Any]:
    """The product of the concentrations on one side of each reaction."""
    species, reactions = counts.shape
    places = np.full((reactions, _MOST_MOLECULES), species)
    for row, column in zip(places, counts.T.astype(int), strict=True):
        row[: column.sum()] = np.repeat(np.arange(species), column)
    return lambda levels: jnp.prod(jnp.append(levels, 1)[places], 1)


def _thermodynamics(gas: Any) -> Callable[[Any], tuple[Any, Any, Any]]:
    """Each species' heat capacity, enthalpy and entropy in units of R and T, by NASA's fits."""
    fits = np.array([species.thermo.coeffs for species in gas.species()]).T
    middles, above, below = fits[0], fits[1:8], fits[8:]

    def properties(heat: Any) -> tuple[Any, Any, Any]:
        a = jnp.where(heat < middles, below, above)
        capacity = sum(a[k] * heat**k for k in range(5))
        enthalpy = sum(a[k] * heat**k / (k + 1) for k in range(5)) + a[5] / heat
        entropy = sum(a[k] * heat**k / k for k in range(1, 5)) + a[0] * jnp.log(heat) + a[6]
        return capacity, enthalpy, entropy

    return properties


def _troe(rates: list[Any]) -> Callable[[Any, Any], Any]:
    """The broadening of each fall-off curve. Lindemann's has none, so its centre is 1."""
    rows = [list(rate.falloff_coeffs) or [0, _NO_TERM, 1] for rate in rates]
    share, low, high, barrier = np.array([[*row, _NO_TERM][:4] for row in rows]).T

    def broadening(heat: Any, reduced: Any) -> Any:
        centre = (1 - share) * jnp.exp(-heat / low) + share * jnp.exp(-heat / high)
        centre = jnp.log10(centre + jnp.exp(-barrier / heat))
        shifted = jnp.log10(jnp.maximum(reduced, 1e-300)) - 0.4 - 0.67 * centre
        ratio = shifted / (0.75 - 1.27 * centre - 0.14 * shifted)
        return 10 ** (centre / (1 + ratio**2))

    return broadening


def reactor(gas: Any, gas_constant: float) -> Callable[[Any, Any, Any], Any]:
    """The field at the gas's present pressure. Its `args` multiply the reactions' rates."""
    reactions = gas.reactions()
    weights = gas.molecular_weights
    pressure = gas.P
    used = np.array(gas.reactant_stoich_coeffs)
    made = np.array(gas.product_stoich_coeffs)
    changes = made - used
    reversible = np.array([x.reversible for x in reactions], float)

    def with_colliders(kind: str) -> tuple[np.ndarray, np.ndarray]:
        places = [i for i, x in enumerate(reactions) if x.reaction_type.startswith(kind)]
        colliders = [reactions[i].third_body for i in places]
        efficiencies = [[x.efficiency(name) for name in gas.species_names] for x in colliders]
        return np.array(places), np.array(efficiencies)

    three_body, three_body_efficiencies = with_colliders("three-body")
    falloff, falloff_efficiencies = with_colliders("falloff")
    curves = [reactions[i].rate for i in falloff]
    plain = [getattr(x.rate, "high_rate", x.rate) for x in reactions]
    at_high_pressure = _arrhenius(plain, gas_constant)
    at_low_pressure = _arrhenius([x.low_rate for x in curves], gas_constant)
    broadening = _troe(curves)
    properties = _thermodynamics(gas)
    forwards, backwards = _mass_action(used), _mass_action(made)

    def field(t: Any, state: Any, multipliers: Any) -> Any:
        heat = state[0]
        moles = state[1:] / weights
        total = pressure / (gas_constant * heat)
        density = total / jnp.sum(moles)
        levels = density * moles
        capacity, enthalpy, entropy = properties(heat)

        constants = at_high_pressure(heat)
        reduced = at_low_pressure(heat) * (falloff_efficiencies @ levels) / constants[falloff]
        of_pressure = reduced / (1 + reduced) * broadening(heat, reduced)
        constants = constants.at[falloff].multiply(of_pressure)
        constants = constants.at[three_body].multiply(three_body_efficiencies @ levels)

        # The pressure is the standard one, so `total` is also the standard concentration.
        logarithms = (enthalpy - entropy) @ changes - changes.sum(0) * jnp.log(total)
        balance = forwards(levels) - reversible * jnp.exp(logarithms) * backwards(levels)
        production = changes @ (multipliers * constants * balance)
        warming = -heat * (enthalpy @ production) / (capacity @ levels)
        return jnp.append(warming, production * weights / density)

    return field
