"""A dispatcher's desk without a page: it only gives orders, over the console's WebSocket."""

import http.client
import json
import threading
import time

from .cluster import Cluster


class Desk:
    def __init__(self, cluster: Cluster, node: str, user: str) -> None:
        connection = http.client.HTTPSConnection(cluster.network.address(node), 8443, context=cluster.tls)
        headers = {"Sec-Fetch-Site": "same-origin"}
        connection.request(
            "POST", "/console/session", json.dumps({"user": user, "password": cluster.password}), headers
        )
        response = connection.getresponse()
        assert response.status == 200 and response.read()
        headers |= {"Cookie": response.headers["Set-Cookie"].partition(";")[0], "Connection": "Upgrade"}
        headers |= {"Upgrade": "websocket", "Sec-WebSocket-Version": "13", "Sec-WebSocket-Key": "A" * 22 + "=="}
        connection.request("GET", "/console/desk", headers=headers)
        self.socket, self.turn = connection.sock, threading.Lock()
        said = b""
        while b'"is_ready":true' not in said:
            said += (more := self.socket.recv(65536))
            assert more, said
        threading.Thread(target=self.beat, daemon=True).start()

    def order(self, order: str, **fields: object) -> None:
        """As a text frame, with a mask of zeros (RFC 6455 §5.2)."""
        text = json.dumps({"order": order, **fields}).encode()
        length = bytes([0x80 | len(text)]) if len(text) < 126 else b"\xfe" + len(text).to_bytes(2)
        with self.turn:
            self.socket.sendall(b"\x81" + length + bytes(4) + text)

    def beat(self) -> None:
        while True:
            try:
                self.order("beat")
            except OSError:
                return
            time.sleep(0.3)
