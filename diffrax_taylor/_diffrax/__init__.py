"""All that knows diffrax: solvers, controller, adjoint, `solve`, interpolation and terms."""
