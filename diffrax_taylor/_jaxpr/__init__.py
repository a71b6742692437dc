"""What the primitives of a jaxpr do, and how to walk one."""
