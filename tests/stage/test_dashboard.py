"""The dashboard in Chromium, against running workers."""

import json
import os
import re
import subprocess

import pytest

from support.data import as_json, clustered
from support.rig import http
from support.servers import eventually, require

pytestmark = pytest.mark.services
MARKUP = "<img src=x onerror=document.title='broken'>"
QUIET = [
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def rendered(url, folder):
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    options = [
        "--headless",
        "--disable-gpu",
        *QUIET,
        *as_root,
        f"--user-data-dir={folder}",
        "--virtual-time-budget=1500",
    ]
    return subprocess.run(["chromium", *options, "--dump-dom", url], capture_output=True, text=True, timeout=90).stdout


def test_it_shows_each_figure_and_markup_stays_text(kafka_rig, tmp_path):
    require("chromium")
    rig = kafka_rig
    topic = rig.create_topic("s", 1)
    watched = {"dim": 32, "window": 400, "scores": {}, "drift": {"check_every": "200ms"}}
    rig.configure({"s": watched, "plain": {"dim": 32, "topics": [topic]}})
    owner, other = rig.start_worker(), rig.start_worker()
    client, usual = rig.client(), clustered(3000, 32)
    client.send(topic, usual)
    client.send(topic, usual[:400] + 1)
    client.send(topic, -usual.mean(axis=0), ids=MARKUP)
    client.flush()
    client.stats(stream="s", after=rig.produce(topic, [(None, as_json({"vector": [MARKUP]}))]))

    def overview(worker):
        return json.loads(http(worker, "/overview")[1])["streams"][0]

    eventually(lambda: all(any(check["drifted"] for check in overview(w)["drift"]) for w in (owner, other)))
    eventually(lambda: sum(overview(owner)["rates"]) == 3401)
    page = rendered(owner.url(), tmp_path / "profile")
    assert "<title>vecsketch</title>" in page
    assert "<img" not in page
    assert f'<td class="text">{MARKUP.replace("<", "&lt;").replace(">", "&gt;")}</td>' in page
    text = re.sub(r"<[^>]*>", " ", page)
    for expected in (
        r"\bok\b",
        "has 1 of 1 partitions",
        r"Lag, in records\s+0",
        r"Checkpoint age\s+\d",
        r"MB of \d+\.\d MB",
        "Drifting",
        r"bad_vector\s+element 0",
        r"Add \[streams.plain.scores\]",
    ):
        assert re.search(expected, text), expected
    assert page.count("<polyline") == 3
    assert not re.search(r"(src|href)=\"(https?:)?//", page)
