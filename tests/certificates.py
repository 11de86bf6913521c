"""A private certificate authority for tests, made with the openssl command."""

import shutil
import ssl
import subprocess

import pytest


def make_certificates(directory, client_subject="/CN=client"):
    """Write .crt and .key files for ca, client and server (127.0.0.1) to `directory`."""
    if not shutil.which("openssl"):
        pytest.skip("needs the openssl command")
    directory.mkdir(exist_ok=True)
    for name in ("ca", "server", "client"):
        subject = client_subject if name == "client" else f"/CN={name}"
        command = f"openssl req -x509 -nodes -days 2 -subj {subject} -newkey ec"
        command += f" -pkeyopt ec_paramgen_curve:P-256 -keyout {name}.key -out {name}.crt"
        if name == "ca":
            command += " -addext keyUsage=keyCertSign"
        else:
            command += " -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
            command += " -addext subjectAltName=IP:127.0.0.1"
        subprocess.run(command.split(), cwd=directory, check=True, capture_output=True)
    return directory


def build_server_flags(directory):
    files = {"cert": "server.crt", "key": "server.key", "client-ca": "ca.crt"}
    return [f"--tls-{flag}={directory / file}" for flag, file in files.items()]


def create_client_context(ca_directory, client_directory=None):
    context = ssl.create_default_context(cafile=ca_directory / "ca.crt")
    if client_directory:
        context.load_cert_chain(client_directory / "client.crt", client_directory / "client.key")
    return context
