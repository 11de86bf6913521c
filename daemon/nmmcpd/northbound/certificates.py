"""Reads the files that a TLS listener needs."""

import ssl

from nmmcp.errors import NmmcpError

HANDSHAKE_TIMEOUT_SECONDS = 10
# An idle client does not answer close_notify, and would delay a shutdown.
SHUTDOWN_TIMEOUT_SECONDS = 1


def create_server_context(cert: str, key: str, client_ca: str | None = None) -> ssl.SSLContext:
    """With `client_ca`, each client must present a certificate that this CA has signed."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_TICKET  # A resumed session would outlive a change of CA.
    context.num_tickets = 0
    try:
        if file_names := client_ca or "":
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(client_ca)
        file_names = f"{cert} and {key}"
        context.load_cert_chain(cert, key, password="")  # Never prompt for a password.
    except ssl.SSLError as error:
        message = f"not usable for TLS ({error.reason or 'not unencrypted PEM'})"
        raise NmmcpError(f"{file_names}: {message}") from None
    except OSError as error:
        raise NmmcpError(f"{file_names}: {error.strerror}") from None
    return context
