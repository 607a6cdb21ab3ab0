"""One step of an optimizer: the loop, what to try when a search fails, and when to end."""
