"""Maintenance windows: named drains that start and end at given times."""
