"""The plugin inside a user's app, run by `faust worker`."""

import json
import sys

import pytest

from vecsketch.cli.local.process import Child

from support.data import as_json
from support.servers import eventually

HOST = """
import faust
from vecsketch.agents import attach

app = faust.App("{rig.prefix}-host", broker="kafka://{rig.brokers}", store="memory://", topic_partitions=2)
vectors, counts = app.topic("{vectors}"), app.topic("{counts}")
seen = app.Table("seen", default=int, partitions=2)


@app.agent(vectors)
async def count(records):
    async for record in records:
        seen[record["label"]] += 1
        await counts.send(value={{"id": record["id"], "seen": seen[record["label"]]}})


attach(app, "{rig.path}")
app.main()
"""


@pytest.mark.services
def test_the_hosts_agent_and_table_work_as_before_even_on_the_vector_topic(kafka_rig):
    rig = kafka_rig
    vectors, counts = rig.create_topic("s", 2), rig.create_topic("counts", 1)
    rig.configure({"s": {"dim": 3}})
    (rig.folder / "host.py").write_text(HOST.format(rig=rig, vectors=vectors, counts=counts))
    records = [(b"same", as_json({"id": n, "vector": [1, 2, n], "label": "x"})) for n in range(200)]
    after = rig.produce(vectors, records)
    with Child("The host", [sys.executable, "host.py", "worker", "--without-web"], rig.folder / "host.log") as host:
        assert rig.client(timeout=120).stats(after=after).results[0]["applied"] == 200, host.output()
        eventually(lambda: len(rig.read(counts)[0]) >= 200)
        assert [json.loads(r.value()) for r in rig.read(counts)[0]] == [{"id": n, "seen": n + 1} for n in range(200)]
        assert host.stop() == 0, host.output()
    rig.assert_exact("s")
