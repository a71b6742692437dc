"""The implicit method: Newton's method finds the Taylor coefficients at a step's end."""
