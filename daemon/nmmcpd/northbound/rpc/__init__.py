"""MessagePack-RPC: listeners, connections and framing.

Invariants: a message is decoded only after its size and item count are checked; a client learns
of a version only after the reader threads serve it.
"""
