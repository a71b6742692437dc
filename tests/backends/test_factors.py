"""The sparse factors of z·M − J solve their systems, as NumPy's full ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_taylor._backends.linear.shifted import Shifted
from diffrax_taylor._compiler import kernel
from diffrax_taylor._jaxpr.pattern import Pattern

SHIFTS = np.array([3 + 1j, 4 + 2j, 5 + 0j, 2 + 6j])


def drawn_pattern(size, density, generator):
    """A ring, so that no row is empty, with further entries at random."""
    present = np.roll(np.eye(size, dtype=bool), 1, 1) | (generator.random((size, size)) < density)
    return Pattern.of((size, size), *np.nonzero(present))


@pytest.mark.parametrize("size, density", [(1, 1.0), (7, 0.3), (60, 0.04), (40, 0.6)])
@pytest.mark.parametrize("has_mass", [False, True])
def test_solves_and_transposed_solves(size, density, has_mass):
    """The mass has zeros on its diagonal, so rows must be exchanged."""
    generator = np.random.default_rng(size)
    mass = Pattern.of((size, size), *[np.arange(0, size, 2)] * 2) if has_mass else None
    shifted = Shifted(drawn_pattern(size, density, generator), mass)
    pattern, shifts = shifted.pattern, np.stack([SHIFTS.real, SHIFTS.imag])

    def work(form, entries, masses, sides):
        own = shifted.mass_entries(masses) if has_mass else None
        factors = shifted.factor(form, jnp.asarray(shifts), entries, own)
        return [shifted.solve(form, factors, sides, transposed) for transposed in (False, True)]

    run = jax.jit(lambda *xs: kernel.run(work, xs, kernel.Options(False, True)))
    for _ in range(10):
        entries = generator.uniform(-1, 1, len(pattern)) / (1 + size * density) ** 0.5
        masses = generator.uniform(0.5, 2, (size + 1) // 2)
        sides = generator.normal(size=(2, size, 2, len(SHIFTS)))
        jacobian, full_mass = np.zeros((size, size)), np.eye(size)
        jacobian[pattern.rows, pattern.columns] = entries
        if has_mass:
            full_mass = np.diag(np.insert(masses, range(1, size // 2 + 1), 0))
        for transposed, found in enumerate(map(np.asarray, run(entries, masses, sides))):
            x, right = (v[:, :, 0] + 1j * v[:, :, 1] for v in (found, sides))
            for k, z in enumerate(SHIFTS):
                matrix = (z * full_mass - jacobian).T if transposed else z * full_mass - jacobian
                residual = x[..., k] @ matrix.T - right[..., k]
                assert np.max(np.abs(residual)) < 1e-12 * np.max(np.abs(x[..., k]))
