"""Path searches on numbered nodes, links and metrics.

`_compiled` is the C++ kernel, which is required: kernel/ has the searches, wire/ the fast path from
a request's bytes to its answer's, readers/ the daemon's reader threads, and bindings/ the Python
interface. reference.py is the paper's algorithm in Python, which the setting `kernel` selects.

Invariants:
- An engine is immutable, so any number of threads may search it. A change makes a new engine.
- An infinite weight means that the link is down or lacks the metric.
- Only an outcome that is PROVED and has no route means that the query is infeasible.
- The kernel's searches release the GIL. It holds no sentences; routing/messages.py has them.
"""

KERNELS = ("compiled", "python")
