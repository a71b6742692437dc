"""Derivatives through implicit steps, and of steady states."""
