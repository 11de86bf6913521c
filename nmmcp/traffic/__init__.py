"""Measured traffic. Samples are not part of the versioned state, and are never stored."""
