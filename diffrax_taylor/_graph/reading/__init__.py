"""Reads a field's jaxpr into a series graph, by a rule for each primitive."""
