"""Find each sensor's node on an OPC UA server."""

import re
from collections import defaultdict, deque
from collections.abc import Mapping

from asyncua import Client, ua

from lddr.api.columns import fold_tag
from lddr.errors import OptionError, listing, nearest
from lddr.live.rows.sensors import Sensors

_NODE_ID = re.compile(r"(?:ns=\d+;|nsu=(?P<namespace>[^;]+);)?(?P<identifier>[isgb]=.+)")
_MOST_FOLDERS = 20_000
_REMEDY = "Name its node with --node 'SENSOR=ns=2;s=...'."


def chosen_nodes(choices: list[str], sensors: Sensors) -> dict[int, str]:
    """The node ids that the user gave, as SENSOR=ID or as a sensor's tag."""
    nodes = {}
    for choice in choices:
        sensor, _, node = choice.partition("=")
        if not _NODE_ID.fullmatch(node):
            raise OptionError(f"--node {choice}: write it as SENSOR=NODE, such as 'h1=ns=2;s=Tank1.Level'.")
        if (column := sensors.find_or_learn(sensor)) is None:
            raise OptionError(f"--node {choice}: there is no such sensor.{nearest(sensor, sensors.tags.values())}")
        nodes[column] = node
    if not sensors.tags:
        raise OptionError("With no model, name the variables to read from the server: --tag NAME, once for each.")
    sensors.learning = False
    return {column: tag for column, tag in sensors.tags.items() if _NODE_ID.fullmatch(tag)} | nodes


async def find_nodes(client: Client, sensors: Sensors, chosen: Mapping[int, str]) -> dict[int, ua.NodeId]:
    """The others are looked for under Objects, by browse name or by the text of their id."""
    nodes = {column: await _node_id(client, text) for column, text in chosen.items()}
    wanted = [column for column in sensors.tags if column not in nodes]
    variables = await _variables(client) if wanted else {}
    for column in wanted:
        tag = sensors.tags[column]
        name = sensors.model.names[column] if sensors.model else tag
        found = variables.get(fold_tag(tag)) or variables.get(fold_tag(name)) or set()
        if len(found) > 1:
            ids = listing(sorted(node.to_string() for node in found))
            raise OptionError(f"several variables are called {tag!r}: {ids}. {_REMEDY}")
        if found:
            (nodes[column],) = found
        elif column not in sensors.ignored:
            raise OptionError(f"no variable is called {tag!r}.{nearest(tag, variables)} {_REMEDY}")
    return nodes


async def _node_id(client: Client, text: str) -> ua.NodeId:
    parts = _NODE_ID.fullmatch(text)
    try:
        if parts and parts["namespace"]:
            text = f"ns={(await client.get_namespace_array()).index(parts['namespace'])};{parts['identifier']}"
        return ua.NodeId.from_string(text)
    except (ValueError, ua.UaStringParsingError):
        raise OptionError(f"{text!r} is not the id of a node on this server. {_REMEDY}") from None


async def _variables(client: Client) -> dict[str, set[ua.NodeId]]:
    variables = defaultdict(set)
    folders, seen = deque([client.nodes.objects.nodeid]), set[ua.NodeId]()
    while folders and len(seen) < _MOST_FOLDERS:
        for child in await client.get_node(folders.popleft()).get_children_descriptions():
            node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
            if node.NamespaceIndex == 0:  # the server's own
                continue
            if child.NodeClass == ua.NodeClass.Variable:
                for name in (child.BrowseName.Name, node.Identifier):
                    if isinstance(name, str):
                        variables[fold_tag(name)].add(node)
            elif node not in seen:
                seen.add(node)
                folders.append(node)
    return variables
