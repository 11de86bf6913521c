"""The settings of the Prometheus source, and its HTTP client against a stub server."""

import asyncio
import gzip
import ssl
from threading import Event

import pytest
from certificates import make_certificates
from prometheus_servers import encode_vector, serve_http

from nmmcp.errors import NmmcpError
from nmmcpd.config.flags import configure_adapters, read_flags
from nmmcpd.southbound.prometheus import client as client_module
from nmmcpd.southbound.prometheus.client import QueryClient, Server
from nmmcpd.southbound.prometheus.settings import read_settings

URL = "--prometheus=http://127.0.0.1:1"


def run_query(server, timeout_seconds=30):
    async def query_once():
        client = QueryClient(server, timeout_seconds)
        try:
            return await client.run_query("up")
        finally:
            await client.close()

    return asyncio.run(query_once())


def get_query_error(respond, timeout_seconds=30):
    with serve_http(respond) as port, pytest.raises(NmmcpError) as caught:
        run_query(Server(f"http://user:s3cret@127.0.0.1:{port}", None, None), timeout_seconds)
    assert "s3cret" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--prometheus="], "must be http"),
        (["--prometheus=user:s3cret@host"], "must be http"),
        (["--prometheus=https://user:s3cret/x@host"], "must be http"),
        (["--prometheus=https://user:12/s3cret@host"], "must be http"),
        (["--prometheus=https://host?key=s3cret"], "must be http"),
        (["--prometheus=http://user:s3cret@host.invalid"], "must use https"),
        ([URL, "--prometheus-ca=ca.crt"], "needs an https URL"),
        ([URL, "--prometheus-token-file=/nonexistent"], "/nonexistent"),
        ([URL, "--prometheus-map=/nonexistent"], "/nonexistent"),
        ([URL, "--prometheus-links=rate(bytes[1m])"], "with no function"),
        ([URL, "--prometheus-router-label=a b"], "not a label name"),
        ([URL, "--prometheus-window=0"], "must be 1 to 300"),
        ([URL, "--prometheus-every=nan"], "must be 0.01 to 300"),
        (["--prometheus-policies=bytes"], "needs --prometheus"),
    ],
)
def test_invalid_settings(flags, message):
    with pytest.raises(NmmcpError, match=message) as caught:
        configure_adapters(read_flags(flags))
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(("window", "expected"), [(5, 10), (60, 10), (300, 50)])
def test_the_default_poll_interval_follows_the_window(window, expected):
    flags = read_flags([URL, f"--prometheus-window={window}"])
    assert read_settings(flags).interval_seconds == expected


@pytest.mark.parametrize(
    ("status", "body", "message"),
    [
        (200, b"<html>s3cret", "not an instant vector"),
        (200, b'{"status": "success", "data": {"result": [1, "2"]}}', "not an instant vector"),
        (200, b'{"x": ' + b"[" * 100_000, "not an instant vector"),
        (200, encode_vector([({}, 1)], status="error", error="aborted"), "aborted"),
        (401, b"s3cret is wrong", "HTTP status 401"),
        (422, b'{"status": "error", "error": "no s3cret\\u001b"}', "422: no *** "),
    ],
    ids=range(6),
)
def test_invalid_responses(status, body, message):
    assert message in get_query_error(lambda handler: handler.send_body(body, status))


def test_redirect_is_not_followed():
    paths = []

    def send_redirect(handler):
        paths.append(handler.path)
        handler.send_body(b"", 307, Location="/elsewhere")

    assert "redirects are not followed" in get_query_error(send_redirect)
    assert len(paths) == 1


def test_size_limit_applies_after_decompression(monkeypatch):
    monkeypatch.setattr(client_module, "MAX_RESPONSE_BYTES", 1 << 20)
    body = gzip.compress(b" " * (4 << 20))
    error = get_query_error(lambda handler: handler.send_body(body, Content_Encoding="gzip"))
    assert "over 1 MiB" in error


def test_timeout_covers_the_body():
    finished = Event()

    def send_part(handler):
        handler.send_body(b"{", Content_Length=100)
        finished.wait(60)

    try:
        assert get_query_error(send_part, 0.2) == "no answer in 0.2 s"
    finally:
        finished.set()


def test_tls_path_prefix_and_credentials(tmp_path):
    make_certificates(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "server.crt", tmp_path / "server.key")
    ca_file = str(tmp_path / "ca.crt")
    token_file = tmp_path / "token"
    token_file.write_text("first\n")
    authorizations = []

    def respond(handler):
        assert handler.path.startswith("/prefix/api/v1/query?query=up")
        authorizations.append(handler.headers["Authorization"])
        handler.send_body(encode_vector([({"job": "a"}, 2.5)]))

    with serve_http(respond, tls) as port:
        url = f"https://127.0.0.1:{port}/prefix/"
        with pytest.raises(NmmcpError, match="certificate"):
            run_query(Server(url, str(token_file), None))
        server = Server(url, str(token_file), ca_file)
        assert run_query(server).series[0].parse_value() == 2.5
        token_file.write_text("second")
        run_query(server)
        run_query(Server(url.replace("//", "//a:b%2Fc@"), None, ca_file))
    assert authorizations == ["Bearer first", "Bearer second", "Basic YTpiL2M="]
