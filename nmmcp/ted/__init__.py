"""The traffic-engineering database: the reported network, overrides, policies and the journal.

Invariants:
- A `State` is immutable, so readers take the current one without a lock.
- One writer at a time builds the next version in a `Transaction`. It is saved before it is
  published. If the save fails, only a change that reports what the network did takes effect.
- Each version has one journal entry, from which the previous version can be reconstructed.
"""
