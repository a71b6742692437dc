"""A whole solve: the march that takes its steps, and the sweeps over its tape for derivatives."""
