"""The one loop that takes steps, and the tape and the outputs that it writes."""
