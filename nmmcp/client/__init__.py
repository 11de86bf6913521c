"""The daemon's clients: `blocking.Client` and `aio.AsyncClient`, which share all but their I/O.

Invariants:
- A reply is delivered only to the call with its id, even after a timeout or a cancellation.
- Every attempt of a write has the same `request_id`, so the daemon applies it at most once.
- The loss of a watch or of an event is always reported to the reader.
- Importing a client loads neither numpy nor msgspec.
"""
