"""Makes a series graph cheaper, without changing what it computes."""
