"""The exceptions that end a benchmark without a report."""


class BenchError(Exception):
    """An answer was wrong, or a process under test failed."""


class UnavailableError(Exception):
    """This machine lacks something that the benchmark needs."""
