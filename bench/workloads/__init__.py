"""Seeded networks and requests, generated independently of the router that they test."""
