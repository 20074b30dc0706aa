"""Stands in for a PCF at the port given, on hyper-h2. It holds each request to 3GPP's schema, from the folder given."""

import functools
import json
import sys
import threading
from pathlib import Path

import h2.config
import h2.connection
import h2.events
import jsonschema
import yaml
from lines import say
from listening import listen

SESSIONS = "/npcf-policyauthorization/v1/app-sessions"
FILE = "TS29514_Npcf_PolicyAuthorization.yaml"
state = {"refuses": False, "count": 0}
sessions = set()


@functools.cache
def load(name):
    return yaml.load((Path(sys.argv[2]) / name).read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def resolve(schema, file, value):
    """Follows the references that this value needs. Unlike the schema, it lets no unknown key pass."""
    while "$ref" in schema:
        name, _, path = schema["$ref"].partition("#")
        file = name or file
        schema = functools.reduce(dict.__getitem__, path.split("/")[1:], load(file))
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {key: resolve(schema["properties"][key], file, value[key]) for key in value}
    elif isinstance(schema.get("additionalProperties"), dict):
        each = schema.pop("additionalProperties")
        schema["properties"] = {key: resolve(each, file, value[key]) for key in value}
    elif "items" in schema:
        schema["items"] = [resolve(schema["items"], file, item) for item in value]
    elif "anyOf" in schema:
        # The first has the enumeration, and the second is any string.
        return resolve(schema["anyOf"][0], file, value)
    return schema


def check(name, body):
    value = json.loads(body)
    jsonschema.Draft4Validator(resolve({"$ref": f"#/components/schemas/{name}"}, FILE, value)).validate(value)
    return value["ascReqData"]


def serve(headers, body):
    method, path, kind = headers[":method"], headers[":path"], headers.get("content-type")
    if (method, path, kind) == ("POST", SESSIONS, "application/json"):
        say("create", json.dumps(check("AppSessionContext", body)))
        if state["refuses"]:
            return 403, [], b'{"status": 403, "cause": "REQUESTED_SERVICE_NOT_AUTHORIZED"}'
        state["count"] += 1
        sessions.add(path := f"{SESSIONS}/{state['count']}")
        return 201, [("location", f"http://pcf.carrier.test{path}")], body
    if (method, kind) == ("PATCH", "application/merge-patch+json") and path in sessions:
        say("change", json.dumps(check("AppSessionContextUpdateDataPatch", body)))
    else:
        assert method == "POST" and path.endswith("/delete")
        sessions.remove(path.removesuffix("/delete"))
        say("delete, which leaves", len(sessions))
    return 204, [], b""


def obey():
    for _ in sys.stdin:
        state["refuses"] = True
        say("refusing")


sys.stdout.reconfigure(line_buffering=True)
listener = listen(int(sys.argv[1]))
threading.Thread(target=obey, daemon=True).start()
load(FILE), load("TS29571_CommonData.yaml")
say("listening")
peer, requests = listener.accept()[0], {}
connection = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False, header_encoding="utf-8"))
connection.initiate_connection()
while data := peer.recv(65536):
    for event in connection.receive_data(data):
        if isinstance(event, h2.events.RequestReceived):
            requests[event.stream_id] = dict(event.headers), bytearray()
        elif isinstance(event, h2.events.DataReceived):
            requests[event.stream_id][1].extend(event.data)
            connection.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        elif isinstance(event, h2.events.StreamEnded):
            status, headers, body = serve(*requests.pop(event.stream_id))
            connection.send_headers(event.stream_id, [(":status", str(status)), *headers], end_stream=not body)
            if body:
                connection.send_data(event.stream_id, bytes(body), end_stream=True)
    peer.sendall(connection.data_to_send())
