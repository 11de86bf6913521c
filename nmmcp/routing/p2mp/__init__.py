"""Multicast: a low-cost tree in which every receiver's path meets the request.

A tree is reported as infeasible only after the exact search has proved it.
"""
