"""Dense output."""
