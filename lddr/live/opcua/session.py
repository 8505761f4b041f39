"""Read, monitor and look back on many nodes, within the limits that the server sets."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

from asyncua import Client, ua

HISTORY_SECONDS = 10.0  # for one answer; and for all the pauses of a session while the server is busy
_BUSY = ("BadNoContinuationPoints", "BadTooManyOperations", "BadResourceUnavailable", "BadServerTooBusy")
_BUSY_PAUSE = 0.5
_PUBLISHING_MS = 100
_SERVER_QUEUE = 1000  # changes of one node between two deliveries
_MOST_NODES = 1000  # in one request, which keeps it within the usual limit on a message's size
_TOO_MUCH = (
    ua.StatusCodes.BadTooManyOperations,
    ua.StatusCodes.BadRequestTooLarge,
    ua.StatusCodes.BadResponseTooLarge,
    ua.StatusCodes.BadEncodingLimitsExceeded,
)
_READ = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
_MONITOR = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall


class Session:
    """A limit that the server does not state, or states wrongly, is found by halving the request."""

    def __init__(self, client: Client, handler: Any) -> None:
        self.client, self.handler = client, handler
        self._limits: dict[int, int] = {}
        self._paused = 0.0
        self._subscriptions: list[Any] = []
        self._items: dict[ua.NodeId, tuple[Any, int]] = {}  # each node's subscription, and its handle there

    @property
    def is_stale(self) -> bool:
        """Whether the server has stopped publishing, though it still answers."""
        return any(subscription.is_stale(margin=3) for subscription in self._subscriptions)

    async def read(self, nodes: Sequence[ua.NodeId]) -> dict[ua.NodeId, ua.DataValue]:
        return await self._in_batches(_READ, self._read, nodes)

    async def monitor(self, nodes: Sequence[ua.NodeId]) -> dict[ua.NodeId, ua.StatusCode]:
        """Returns those that were refused. When a subscription is full, another is begun."""
        refused: dict[ua.NodeId, ua.StatusCode] = {}
        while nodes:
            if refused or not self._subscriptions:
                try:
                    self._subscriptions.append(await self.client.create_subscription(_PUBLISHING_MS, self.handler))
                except ua.UaStatusCodeError:
                    if not self._subscriptions:
                        raise
                    break
            for node, result in (await self._in_batches(_MONITOR, self._monitor, nodes)).items():
                if isinstance(result, ua.StatusCode):
                    refused[node] = result
                else:
                    refused.pop(node, None)
                    self._items[node] = self._subscriptions[-1], result
            is_used = any(subscription is self._subscriptions[-1] for subscription, _ in self._items.values())
            nodes = [node for node, why in refused.items() if is_used and why.name == "BadTooManyMonitoredItems"]
        return refused

    async def forget(self, node: ua.NodeId) -> None:
        subscription, handle = self._items.pop(node)
        with suppress(ua.UaError):
            await subscription.unsubscribe(handle)

    async def has_history(self, node: ua.NodeId, start: datetime, end: datetime) -> bool:
        """Whether it has any value in this period. If `end` is the earlier, the server looks back from `start`."""
        values, more = await self._history_page(node, start, end, most=1)
        if more:
            with suppress(ua.UaStatusCodeError):
                await self._history_page(node, start, end, most=1, continuation=more, release=True)
        return bool(values or more)

    async def history(self, node: ua.NodeId, start: datetime, end: datetime) -> list[ua.DataValue]:
        """One node at a time, to its end: a server keeps only a few continuation points for a session."""
        values, more = await self._history_page(node, start, end)
        while more:
            page, following = await self._history_page(node, start, end, continuation=more)
            if following == more and page == values[-len(page) :]:  # the server makes no headway
                raise ua.UaStatusCodeError(ua.StatusCodes.BadContinuationPointInvalid)
            values, more = values + page, following
        return values

    async def _history_page(
        self,
        node: ua.NodeId,
        start: datetime,
        end: datetime,
        most: int = 0,
        continuation: bytes | None = None,
        release: bool = False,
    ) -> tuple[list[ua.DataValue], bytes | None]:
        request = ua.HistoryReadParameters(
            ua.ReadRawModifiedDetails(
                IsReadModified=False, StartTime=start, EndTime=end, NumValuesPerNode=most, ReturnBounds=False
            ),
            ua.TimestampsToReturn.Source,
            release,
            [ua.HistoryReadValueId(node, ContinuationPoint=continuation)],
        )
        while True:
            try:
                (result,) = await asyncio.wait_for(self.client.uaclient.history_read(request), HISTORY_SECONDS)
                if result.StatusCode.name != "BadNoData":  # some servers' word for none in this period
                    result.StatusCode.check()
                return getattr(result.HistoryData, "DataValues", None) or [], result.ContinuationPoint
            except ua.UaStatusCodeError as error:
                if ua.StatusCode(error.code).name not in _BUSY or self._paused >= HISTORY_SECONDS:
                    raise
            self._paused += _BUSY_PAUSE
            await asyncio.sleep(_BUSY_PAUSE)

    async def _read(self, nodes: Sequence[ua.NodeId]) -> list[Any]:
        wanted = [ua.ReadValueId(node, ua.AttributeIds.Value) for node in nodes]
        request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=wanted)
        return await self.client.uaclient.read(request)

    async def _monitor(self, nodes: Sequence[ua.NodeId]) -> list[Any]:
        wanted = [self.client.get_node(node) for node in nodes]
        return await self._subscriptions[-1].subscribe_data_change(wanted, queuesize=_SERVER_QUEUE)

    async def _in_batches(
        self, limit: int, call: Callable[[Sequence[ua.NodeId]], Awaitable[list[Any]]], nodes: Sequence[ua.NodeId]
    ) -> dict[ua.NodeId, Any]:
        if limit not in self._limits:
            (stated,) = await self._read([ua.NodeId(ua.Int32(limit))])
            most = stated.Value.Value if stated.Value else None
            self._limits[limit] = min(most, _MOST_NODES) if isinstance(most, int) and most > 0 else _MOST_NODES
        results: list[Any] = []
        while batch := nodes[len(results) : len(results) + self._limits[limit]]:
            try:
                results += await call(batch)
            except ua.UaStatusCodeError as error:
                if error.code not in _TOO_MUCH or len(batch) == 1:
                    raise
                self._limits[limit] = len(batch) // 2
        return dict(zip(nodes, results, strict=True))
