"""From a JAX function to the recurrence of its Taylor coefficients."""
