"""The liveness probe. It ignores the broker and the store, whose outage no restart would cure."""

import json
import sys
from http.client import HTTPConnection

connection = HTTPConnection("127.0.0.1", int(sys.argv[1]), timeout=8)
connection.request("GET", "/health")
sys.exit(0 if json.load(connection.getresponse())["steps"] else 1)
