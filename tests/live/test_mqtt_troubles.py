"""What a real mosquitto loses, limits or refuses is told, and stops the stream only when it must."""

import json
import tracemalloc
from contextlib import closing
from itertools import count
from pathlib import Path

import pandas as pd
import pytest
from live.rig import (
    MODEL,
    PATIENCE,
    STREAM,
    assert_reconciles,
    by_topic,
    came_and_went,
    readings,
    readings_lost,
    recent,
    troubles,
    wait_until,
)
from live.servers import Stingy

from lddr.cli.commands import stream as command

OPEN = "allow_anonymous true"
FILES = ["-o", "out.csv", "--events", "events.jsonl", "--checkpoint", "state", "--wait", 1000]


@pytest.fixture(autouse=True)
def patient_parting(monkeypatch):
    monkeypatch.setattr("lddr.live.mqtt.sink._PARTING_SECONDS", PATIENCE)


@pytest.fixture
def listen(broker, start):
    def run(*flags, topic="plant/#"):
        stream = start(*STREAM, "--from", f"{broker.url}/{topic}", *FILES, *flags)
        stream.until_said("Listening to")
        return stream

    return run


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_session_that_was_lost_while_the_stream_was_down_is_told(broker, listen, version):
    broker.start()
    assert listen("--mqtt-version", version).stop() == 0
    assert listen("--mqtt-version", version).stop() == 0 and troubles() == []
    broker.stop()
    Path("mosquitto.db").unlink()
    plant = broker.start().client()
    stream = listen("--mqtt-version", version)
    plant.publish(*by_topic(readings(5)))
    stream.until(lambda: troubles() == came_and_went("session-lost", f"{broker.url}/plant/#"))


def test_a_queue_that_overflowed_is_told_as_a_gap(broker, listen):
    messages, plant = by_topic(readings(60)), broker.start(OPEN, "max_queued_messages 60").client()
    listen().stop()
    plant.publish(*messages[:120])
    stream = listen()
    stream.until_rows(20)
    plant.publish(*messages[120:150])
    stream.until(lambda: troubles() == came_and_went("gap", f"{broker.url}/plant/#"))
    assert "between 19.0 and 40.0" in stream.log() and "max_queued_messages" in stream.log()


def test_a_fast_clock_on_a_paced_stream_is_named_and_makes_no_other_tag_late(broker, listen):
    plant, table, stream = broker.start().client(), readings(20), listen("--wait", 2)
    for row in range(20):
        messages = by_topic(table[row : row + 1])
        messages[0][1]["time"] += 7
        plant.publish(*messages)
        stream.until_rows(row + 1 if row > 2 else -1)
    table["LT 101"] = table["LT 101"].shift(7)
    assert stream.stop() == 0 and "late" not in stream.log()
    assert troubles() == [("trouble", "clock", "LT 101")]
    assert_reconciles("out.csv", table)


def test_a_broker_that_allows_only_qos_0_is_served_and_told_of(broker, start):
    plant = broker.start(OPEN, "max_qos 0").client("lddr/estimates")
    stream = start(*STREAM, "--from", f"{broker.url}/plant/#", *FILES, "-o", f"{broker.url}/lddr")
    stream.until_said("Listening to")
    for topic, fields in by_topic(readings()):
        plant.paho.publish(topic, json.dumps(fields))
    stream.until(lambda: len(plant.heard) == 30)
    assert_reconciles(plant.on("lddr/estimates"), readings())
    broker.stop()
    broker.start()
    stream.until(lambda: len(troubles()) == 4)
    for place in ("plant/#", "lddr/estimates"):
        assert [t for t in troubles() if t[2].endswith(place)] == came_and_went("qos-0", f"{broker.url}/{place}")


@pytest.mark.parametrize(("topic", "flags"), [("$share/group/plant/#", []), ("plant/#", ["--events", "plant"])])
def test_a_shared_filter_and_events_on_a_parent_topic_discard_nothing(broker, listen, topic, flags):
    plant = broker.start().client()
    stream = listen(*flags[:1], *(f"{broker.url}/{place}" for place in flags[1:]), topic=topic)
    plant.publish(*by_topic(readings()))
    stream.until_rows(30)
    assert_reconciles("out.csv", readings())


def test_a_source_that_is_its_own_output_is_refused(broker, cli):
    code, _, err = cli(*STREAM, "--from", f"{broker.url}/a/estimates", "-o", f"{broker.url}/a")
    assert code == 2 and "the stream itself uses this topic" in err


def test_two_plants_under_one_filter_are_not_merged(broker, listen):
    plant, table, stream = broker.start().client(), readings(50), listen()
    other = [(topic.replace("area", "B"), fields) for topic, fields in by_topic(table[:10] + 5)]
    plant.publish(*by_topic(table[:1]), *other[:15])
    stream.until_said("comes under both 'plant/area' and 'plant/B'", 3)
    stream.stop()
    stream = listen()
    plant.publish(*other[15:], *by_topic(table[1:]))
    stream.until_rows(50)
    assert stream.stop() == 0 and "15 other topic" in stream.log()
    assert [t for t in troubles() if t[2] == "fout"] == came_and_went("two-topics", "fout")
    assert_reconciles("out.csv", table)


def test_more_levels_in_a_tag_choose_the_plant(broker, listen):
    Path("tank.toml").write_text(MODEL.replace("fout = {", 'fout = { tag = "area/fout",'))
    plant, stream = broker.start().client(), listen()
    plant.publish(*by_topic(readings()[:1]), ("plant/B/fout", {"time": 1.0, "value": 9}), *by_topic(readings()[1:]))
    stream.until_rows(30)
    assert troubles() == []
    assert_reconciles("out.csv", readings())


@pytest.mark.parametrize("payload", ["1.0", {"time": -86_400, "value": 1.0}])
def test_a_retained_value_holds_for_a_tag_that_is_sent_on_change(broker, listen, payload):
    plant, table = broker.start().client(), readings().assign(fout=1.0)
    plant.publish(("plant/area/fout", payload), retain=True)
    stream = listen("--on-change", "fout")
    plant.publish(*by_topic(table.drop(columns="fout")), *by_topic(table[-1:]))
    stream.until_rows(30)
    assert_reconciles("out.csv", table)


def test_it_reconnects_though_its_log_cannot_be_written(broker, listen):
    def disk_full(notice):
        raise OSError("No space left on device")

    broker.start()
    stream = listen()
    command.tell = disk_full  # the rig puts it back
    broker.stop()
    broker.start().client().publish(*by_topic(readings()))
    stream.until_rows(30)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_huge_message_is_counted_without_being_held(broker, listen, version):
    plant = broker.start().client()
    listen("--mqtt-version", version).stop()
    plant.publish(("plant/area/fout", b"1" * 60_000_000), *by_topic(readings()))
    tracemalloc.start()
    stream = listen("--mqtt-version", version)
    stream.until_rows(30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000_000
    assert stream.stop() == 0 and "Skipped: 1 malformed." in stream.log()


@pytest.mark.parametrize(
    ("limit", "version", "words"),
    [
        ("max_packet_size 150", "5", "the broker takes 150"),
        ("max_packet_size 150", "3.1.1", "hangs up on a message"),
        ("message_size_limit 150", "5", "hangs up on a message"),
    ],
)
def test_a_row_too_large_for_the_broker_ends_the_stream_and_is_kept(broker, feed, monkeypatch, limit, version, words):
    monkeypatch.setattr("lddr.live.mqtt.link._LONGEST_PAUSE", 0.1)
    broker.start(OPEN, limit)
    flags = ["-o", f"{broker.url}/lddr", "--checkpoint", "state", "--mqtt-version", version]
    code, _, err = feed(readings().to_csv(), *STREAM, *flags)
    assert code == 2 and words in err.splitlines()[-1] and "limit" in err.splitlines()[-1]
    broker.stop()
    listener = broker.start().client("lddr/estimates")
    feed(readings().to_csv(), *STREAM, *flags)
    wait_until(lambda: len(listener.heard) >= 30)
    assert_reconciles(listener.on("lddr/estimates"), readings())


def test_single_tags_get_through_where_whole_rows_do_not(broker, feed):
    listener = broker.start(OPEN, "max_packet_size 150").client("lddr/estimates/h")
    assert feed(readings().to_csv(), *STREAM, "-o", f"{broker.url}/lddr", "--per-tag")[0] == 0
    wait_until(lambda: len(listener.heard) == 30)


def test_a_passing_quota_loses_and_repeats_nothing(broker, feed, monkeypatch):
    monkeypatch.setattr("lddr.live.mqtt.sink._QUOTA_PAUSE", 0.01)
    listener, numbers = broker.start().client("lddr/estimates"), count()
    with closing(Stingy(broker, lambda body: b"/estimates" in body and 5 <= next(numbers) < 35)) as stingy:
        code, _, err = feed(readings().to_csv(), *STREAM, "-o", f"{stingy.url}/lddr", "--events", "events.jsonl")
    assert code == 0 and "quota exceeded" in err
    wait_until(lambda: len(listener.heard) >= 30)
    assert_reconciles(listener.on("lddr/estimates"), readings())
    assert troubles() == came_and_went("quota", f"{stingy.url}/lddr/estimates")


def test_a_client_id_that_another_uses_is_named_as_the_cause(broker, listen, monkeypatch):
    rival = broker.start().client()
    stream = listen("--client-id", "test0")
    stream.until_said("another client has the id 'test0'")
    rival.paho.disconnect()
    rival.paho.loop_stop()
    monkeypatch.setattr("lddr.live.mqtt.link._STEADY", 0.1)
    stream.until(
        lambda: [t for t in troubles() if t[1] == "unstable"] == came_and_went("unstable", f"{broker.url}/plant/#")
    )


def test_three_future_stamps_cost_a_tag_those_readings_and_no_more(broker, listen):
    table, plant = recent(40), broker.start().client()
    messages = by_topic(table)
    for row in (10, 11, 12):
        messages[3 * row + 2][1]["time"] = (table.index[row] + pd.Timedelta("1h")).isoformat()
    burst = [messages.pop(3 * row + 2) for row in (12, 11, 10)][::-1]  # with no other tag's reading between them
    messages[32:32] = burst
    stream = listen()
    plant.publish(*messages[:60])
    stream.until_rows(20)
    assert stream.stop() == 0 and "The times of 'fout' are about 60 min ahead" in stream.log()
    stream = listen()
    plant.publish(*messages[60:])
    stream.until_rows(40)
    assert stream.stop() == 0
    table.iloc[10:13, 2] = float("nan")
    assert_reconciles("out.csv", table)
    assert (troubles(), readings_lost()) == (came_and_went("clock", "fout"), 3)
