import socket
import ssl
from pathlib import Path


def listen(port):
    """With mutual TLS, if there is a folder `tls`."""
    listener = socket.create_server(("", port))
    if not Path("tls").exists():
        return listener
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile="tls/ca.pem")
    context.load_cert_chain("tls/node.pem", "tls/node.key")
    context.verify_mode = ssl.CERT_REQUIRED
    return context.wrap_socket(listener, server_side=True)
