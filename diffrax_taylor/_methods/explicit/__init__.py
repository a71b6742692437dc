"""The explicit method: a step follows the Taylor polynomial of its start."""
