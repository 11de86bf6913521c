"""The interfaces for clients: MessagePack-RPC and HTTP.

Invariants: all listeners share one `CallServer`, and therefore its limits and threads; no search
or write blocks the event loop; one client's writes run in the order sent.
"""
