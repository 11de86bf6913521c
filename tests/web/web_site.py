"""A real daemon with its HTTP port open."""

import json
import re
import socket
from contextlib import closing
from http.client import HTTPConnection

import nmmcp


class Site:
    def __init__(self, start_daemon, *arguments):
        self.daemon = start_daemon("--http", "127.0.0.1:0", *arguments)
        self.port = int(re.search(r"://127.0.0.1:(\d+)/", self.daemon.log)[1])
        self.url = re.search(r"https?://127.0.0.1:\d+/", self.daemon.log)[0]
        self.client = nmmcp.Client(self.daemon.address)

    def send(self, path, method="GET", headers=None, body=None):
        connection = HTTPConnection("127.0.0.1", self.port, timeout=30)
        connection.request(method, path, body, headers or {})
        return connection

    def get(self, path, method="GET", headers=None, body=None):
        with closing(self.send(path, method, headers, body)) as connection:
            response = connection.getresponse()
            response.text = response.read().decode()
            return response

    def fetch_view(self, name, /, **options):
        return json.loads(self.get(f"/view/{name}", "POST", body=json.dumps(options)).text)

    def fetch_scene(self):
        return json.loads(self.get("/view/scene").text)

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port), timeout=10)
