"""Formats results as lines of text. Views print nothing: `terminal` prints the lines."""
