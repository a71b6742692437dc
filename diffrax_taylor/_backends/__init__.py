"""Three ways to run a recurrence, behind one interface."""
