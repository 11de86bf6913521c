"""FRR routers and nmmcpd in network namespaces, for `make lab` and the tests in tests/lab.

Every namespace and process is registered with the caller's ExitStack, which removes it.
"""
