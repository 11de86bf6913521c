"""The HTTP port: the JSON API, a health check, Prometheus metrics and the web page.

Invariants: every request passes `guard`; API calls and the page's views share one parser, and the
limits and threads of the RPC; user-supplied text is escaped in all markup.
"""

from argparse import ArgumentParser


def add_flags(parser: ArgumentParser) -> None:
    add_argument = parser.add_argument_group("HTTP").add_argument
    add_argument(
        "--http", metavar="HOST:PORT", help="serve /api/v1, /healthz, /metrics and the live map"
    )
    add_argument(
        "--http-host",
        metavar="NAME",
        action="append",
        help="a further host name that browsers and scrapers may use for it; may be repeated",
    )
    add_argument(
        "--http-tokens",
        metavar="FILE",
        help="lines of NAME ROLE TOKEN; without it, anyone may read and nobody may write",
    )
    add_argument("--http-tls-cert", metavar="FILE", help="serve HTTPS, with this certificate")
    add_argument("--http-tls-key", metavar="FILE", help="its private key")
