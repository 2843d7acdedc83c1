"""The commands of docs/protocol.md, as they stand there."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from support.servers import require

PROTOCOL = Path(__file__).parents[2] / "docs" / "protocol.md"


@pytest.mark.services
def test_kcat_alone_sends_a_vector_posts_a_query_and_reads_its_reply(rig):
    require("kcat")
    rig.configure({"images": {"dim": 3}})
    rig.start_worker()
    script = re.search(r"## With kcat\n.*?```sh\n(.*?)```", PROTOCOL.read_text(), re.DOTALL)[1]
    script = script.replace("-t images", f"-t {rig.topic('images')}").replace("vecsketch.", f"{rig.prefix}.")
    script = script.replace('"topic": "images"', f'"topic": "{rig.topic("images")}"')
    environment = os.environ | {"BROKERS": rig.brokers}
    result = subprocess.run(["bash", "-e", "-c", script], env=environment, capture_output=True, text=True, timeout=60)
    reply = json.loads(result.stdout)
    assert (reply["id"], reply["ok"], reply["coverage"]["complete"]) == ("q1", True, True)
    assert reply["results"][0]["neighbors"] == [{"id": "a17", "distance": 0}]
