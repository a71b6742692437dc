"""Derivatives, by passes over the driver's tape."""
