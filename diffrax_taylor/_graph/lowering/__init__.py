"""From a series graph to its recurrence, and to the recurrences that are derived from that."""
