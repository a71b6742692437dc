"""Finds what limits a step or its error, besides the series of the solution itself."""
