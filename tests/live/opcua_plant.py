"""An OPC UA server whose values come from standard input, one JSON list of readings a line."""

import asyncio
import json
import logging
import sys
from datetime import datetime

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole


class OneUser:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(UserRole.User) if (username, password) == ("operator", "open sesame") else None


async def serve(url, secure=False):
    server = Server(user_manager=OneUser() if secure else None)
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    if secure:
        await server.set_application_uri("urn:test:server")
        await server.load_certificate("server.pem")
        await server.load_private_key("server.key", format="pem")
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    space = await server.register_namespace("urn:test:plant")
    tank = await (await server.nodes.objects.add_folder(space, "Site")).add_object(space, "Tank")
    await server.nodes.objects.add_variable(space, "twin", 0.0)
    await tank.add_variable(space, "twin", 0.0)
    nodes = {}
    while line := await asyncio.to_thread(sys.stdin.readline):
        is_first = not nodes
        for reading in json.loads(line):
            tag = reading["tag"]
            if tag not in nodes:
                nodes[tag] = await tank.add_variable(ua.NodeId(f"Tank.{tag}", space), f"{space}:{tag}", 0.0)
            status = ua.StatusCode(getattr(ua.StatusCodes, reading.get("quality", "Good")))
            value = ua.DataValue(reading["value"], status, SourceTimestamp=datetime.fromisoformat(reading["time"]))
            await server.write_attribute_value(nodes[tag].nodeid, value)
        if is_first:
            await server.start()
        print("done", flush=True)


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    asyncio.run(serve(*sys.argv[1:]))
