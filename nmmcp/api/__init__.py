"""The options and the result of every call, each declared once.

`options`, `results` and `plans` declare the types, with limits and help in `msgspec.Meta`, and
`methods` has a typed stub per call. Validation, the OpenAPI document, the command line's flags and
the reference pages all derive from these declarations.

Invariants:
- Callers pass and receive plain maps, so the declarations are TypedDicts.
- An option whose value is None counts as absent, and an unknown option is an error.
- Importing `methods` loads neither msgspec nor numpy, which keeps a client's start-up short.
"""
