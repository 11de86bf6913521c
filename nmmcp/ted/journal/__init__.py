"""The journal: one entry per version, with the values that the version replaced.

The journal is part of the state, so it is stored, replicated and published with each version.
A past state is the current state with the later entries undone.
"""
