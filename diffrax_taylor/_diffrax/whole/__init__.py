"""A whole solve as one native call, under `TaylorAdjoint`."""
