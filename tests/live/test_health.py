"""/healthz, /metrics, and the status on a real mosquitto."""

import json
import socket
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from live.rig import ODD_TAG, PATIENCE, STREAM, by_topic, readings, wait_until, with_an_odd_tag
from prometheus_client.parser import text_string_to_metric_families

from lddr.live.health.monitor import Health


def ask(stream, path, method="GET", **headers):
    connection = HTTPConnection("127.0.0.1", stream.port, timeout=PATIENCE)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as answer:
        return answer.status, answer.read().decode()


def health(stream):
    code, text = ask(stream, "/healthz")
    return code, json.loads(text)["status"]


def samples(stream):
    families = text_string_to_metric_families(ask(stream, "/metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_health_follows_the_broker_and_the_tags(broker, serve):
    stream = serve("--from", f"{broker.url}/plant/#", "--wait", 1000)
    stream.until(lambda: health(stream) == (503, "failing"))
    assert f"no connection to {broker.url}" in ask(stream, "/healthz")[1]
    plant = broker.start().client()
    stream.until_said("Listening to")
    stream.until(lambda: health(stream) == (200, "ok"))
    table = readings(40)
    table.iloc[10:30, 2] = np.nan
    plant.publish(*by_topic(table[:30]))
    stream.until(lambda: health(stream) == (200, "degraded"))
    plant.publish(*by_topic(table[30:]))
    stream.until(lambda: health(stream) == (200, "ok"))
    broker.stop()
    stream.until(lambda: health(stream) == (503, "failing"))
    assert samples(stream)["lddr_connected", f"{broker.url}/plant/#"] == 0


def test_a_stream_that_is_stuck_is_failing():
    assert Health(taken=-1e6, started=True).verdict()[0] == "failing"
    assert Health(started=True).verdict() == ("ok", [])


def test_metrics_are_read_by_prometheus_s_parser_with_tags_as_text(pipe, serve):
    table = with_an_odd_tag(readings(150, leak=(60, 150), dated=True))
    table.iloc[135:, 1] = np.nan
    stream = serve()
    pipe(table[:135].to_csv())
    stream.until_rows(135)
    pipe("nonsense\n" + table[135:].to_csv(header=False))
    stream.until(lambda: samples(stream)["lddr_rows_total",] == 150)
    found = samples(stream)
    assert found["lddr_tag_age_seconds", ODD_TAG] > found["lddr_tag_age_seconds", "LT 101"] >= 0
    assert found["lddr_lag_seconds",] == pytest.approx(
        (pd.Timestamp.now("UTC") - table.index[-1]).total_seconds(), abs=600
    )
    assert (found["lddr_skipped_total", "malformed"], found["lddr_skipped_total", "late"]) == (1, 0)
    assert found["lddr_troubles", "silent"] == 1
    assert sum(value for key, value in found.items() if key[0] == "lddr_faults") == 1


def test_it_is_read_only_and_private_and_a_bad_port_is_refused(pipe, serve, cli):
    stream = serve()
    assert [ask(stream, "/", method)[0] for method in ("POST", "PUT", "DELETE", "HEAD")] == [501, 501, 501, 200]
    assert ask(stream, "/../tank.toml")[0] == 404
    assert ask(stream, "/metrics", Host="plant.example")[0] == 403
    stream.stop()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for place, words in [(taken.getsockname()[1], "Give another port"), ("eighty", "give a port")]:
            code, _, err = cli(*STREAM, "--serve", place)
            assert code == 2 and words in err


@pytest.mark.parametrize("settings", [[], ["max_qos 0"]])
def test_the_status_is_retained_and_says_how_the_stream_ended(broker, start, pipe, settings):
    def retained():
        late = broker.client("lddr/status")
        wait_until(lambda: late.heard)
        return late.heard[0][1]["status"]

    def until_status(status):
        wait_until(lambda: [message["status"] for _, message in watcher.heard[-1:]] == [status], lambda: watcher.heard)

    watcher = broker.start("allow_anonymous true", *settings).client("lddr/status")
    stream = start("stream", "-o", f"{broker.url}/lddr", process=True)
    until_status("degraded" if settings else "ok")
    stream.stop()
    until_status("offline")
    assert retained() == "offline"
    stream = start(*STREAM, "-o", "out.csv", "--status", f"{broker.url}/lddr/status")
    pipe(readings().to_csv())
    stream.until_rows(30)
    until_status("ok")
    assert retained() == "ok"
    stream.stop()
    until_status("stopped")
    assert retained() == "stopped" and watcher.heard[-1][1]["rows"] == 30


@pytest.mark.parametrize("setting", ["acl_file rights", "retain_available false"])
def test_a_broker_that_will_not_keep_the_status_stops_nothing(broker, feed, setting):
    Path("rights").write_text("topic readwrite lddr/estimates\n")
    listener = broker.start("allow_anonymous true", setting).client("lddr/estimates")
    assert feed(readings().to_csv(), *STREAM, "-o", f"{broker.url}/lddr")[0] == 0
    wait_until(lambda: len(listener.heard) == 30)
