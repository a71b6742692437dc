"""The loops in a field, each with a recurrence of its own for its body."""
