"""An OPC UA server whose values come from standard input, one JSON list of readings a line.

A reading may also say that its node is `gone`, is a member of a `structure`, or is kept in the `history`: all of it,
or so many values.
"""

import asyncio
import json
import logging
import sys
from collections import Counter
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.history import HistoryDict
from asyncua.server.internal_session import InternalSession
from asyncua.server.uaprocessor import UaProcessor


class OneUser:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(UserRole.User) if (username, password) == ("operator", "open sesame") else None


async def set_limits(server):
    """Two nodes in a read, as it states; one in a call to monitor, and two in a subscription, which it does not."""
    read, monitor = InternalSession.read, InternalSession.create_monitored_items
    stated = ua.NodeId(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
    await server.write_attribute_value(stated, ua.DataValue(ua.Variant(2, ua.VariantType.UInt32)))
    items = Counter()

    async def limited_read(session, request):
        if session.external and len(request.NodesToRead) > 2:
            raise ServiceError(ua.StatusCodes.BadInternalError)  # so that only the stated limit can help
        return await read(session, request)

    async def limited_monitor(session, request):
        if len(request.ItemsToCreate) > 1:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        items[request.SubscriptionId] += 1
        if items[request.SubscriptionId] > 2:
            return [ua.MonitoredItemCreateResult(ua.StatusCode(ua.StatusCodes.BadTooManyMonitoredItems))]
        return await monitor(session, request)

    InternalSession.read, InternalSession.create_monitored_items = limited_read, limited_monitor


def spoil_history(how):
    """A `silent` server never answers, a `stalled` one holds up the whole connection, and a `rude` one hangs up.

    A `busy` one has no room for the first request.
    """
    read, respond, asked = InternalSession.history_read, UaProcessor.send_response, []

    async def spoilt_read(session, request):
        asked.append(request)
        if how == "stalled":
            await asyncio.Event().wait()
        if how == "busy" and len(asked) == 1:
            return [ua.HistoryReadResult(ua.StatusCode(ua.StatusCodes.BadNoContinuationPoints))]
        return await read(session, request)

    def spoilt_response(processor, handle, header, response, *rest, **more):
        if how == "busy" or not isinstance(response, ua.HistoryReadResponse):
            respond(processor, handle, header, response, *rest, **more)
        elif how == "rude":
            processor._transport.close()

    InternalSession.history_read, UaProcessor.send_response = spoilt_read, spoilt_response


async def serve(url, *features):
    secure, history = "secure" in features, HistoryDict(max_history_data_response_size=7)
    server = Server(user_manager=OneUser() if secure else None)
    server.iserver.history_manager.set_storage(history)
    await server.init()
    if "limits" in features:
        await set_limits(server)
    for how in {"silent", "stalled", "rude", "busy"}.intersection(features):
        spoil_history(how)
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
    structure = await tank.add_variable(space, "Outlet", 0.0)
    nodes = {}
    while line := await asyncio.to_thread(sys.stdin.readline):
        is_first = not nodes
        for reading in json.loads(line):
            tag = reading["tag"]
            if reading.get("gone"):
                await server.delete_nodes([nodes.pop(tag)])
                continue
            if tag not in nodes:
                parent = structure if reading.get("structure") else tank
                nodes[tag] = await parent.add_variable(ua.NodeId(f"Tank.{tag}", space), f"{space}:{tag}", 0.0)
                if reading.get("history"):
                    most = 0 if reading["history"] is True else reading["history"]
                    await history.new_historized_node(nodes[tag].nodeid, None, most)
            status = ua.StatusCode(reading.get("quality", "Good"))
            value = ua.DataValue(reading["value"], status, datetime.fromisoformat(reading["time"]), datetime.now(UTC))
            await server.write_attribute_value(nodes[tag].nodeid, value)
            if reading.get("history"):
                await history.save_node_value(nodes[tag].nodeid, value)
        if is_first:
            await server.start()
        print("done", flush=True)


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    asyncio.run(serve(*sys.argv[1:]))
