"""The flow of a field between given times, with derivatives that meet the tolerance."""
