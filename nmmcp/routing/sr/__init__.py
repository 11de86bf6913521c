"""Segment routing: encodes a path as a list of SIDs whose every ECMP branch meets the request."""
