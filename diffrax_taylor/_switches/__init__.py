"""Finds what ends a step along a polynomial: switches, triggers and the limits of a series."""
