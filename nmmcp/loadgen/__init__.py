"""The load generator of `nmmcp bench`: generates requests, sends them and summarises the replies.

Invariant: latency is measured from when a request was due, and unanswered requests count too.
"""
