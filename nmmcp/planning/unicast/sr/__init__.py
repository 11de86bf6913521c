"""The method sr: the IGP carries the traffic, and a few SR policies steer demands off congestion.

Invariants: a policy carries its whole demand; in the intact network, every branch of a policy
meets the demand's bounds. The search for a front counts work, not seconds, so it is deterministic
unless it times out.
"""
