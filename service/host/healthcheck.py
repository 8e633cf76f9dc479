"""A container's health check: exits with status 0 if the service on this machine is ready."""

import http.client
import os
import ssl
import sys


def ready() -> bool:
    port = int(os.environ.get("YBUS_PORT") or 8000)
    if os.environ.get("YBUS_TLS_CERT"):
        # The certificate names the service as its clients know it, and nothing secret is sent.
        context = ssl.create_default_context()
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        connection: http.client.HTTPConnection = http.client.HTTPSConnection("127.0.0.1", port, context=context)
    else:
        connection = http.client.HTTPConnection("127.0.0.1", port)
    try:
        connection.request("GET", "/readyz")
        return connection.getresponse().status == http.HTTPStatus.OK
    except (OSError, http.client.HTTPException):
        return False


if __name__ == "__main__":
    sys.exit(not ready())
