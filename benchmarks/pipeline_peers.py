"""What the worker is compared with: consumers that only decode. Each prints its count as it goes.

python -m benchmarks.pipeline_peers faust|bare BROKERS TOPIC
"""

import asyncio
import json
import sys
import tempfile
import time
import uuid

import msgpack
import numpy as np


def decode(value):
    return np.frombuffer(msgpack.unpackb(value)["vector"], "<f4")


def report(count):
    print(json.dumps([time.monotonic(), count]), flush=True)


def bare_loop(brokers, topic):
    """With the worker's own tuning of librdkafka, without which it would stall on a full queue."""
    from confluent_kafka import Consumer

    from vecsketch.config import KafkaConfig

    required = {"group.id": uuid.uuid4().hex, "auto.offset.reset": "earliest"}
    consumer, count = Consumer(KafkaConfig(brokers).consumer_properties("bare", required)), 0
    consumer.subscribe([topic])
    while True:
        if vectors := [decode(message.value()) for message in consumer.consume(2000, 0.1)]:
            count += len(vectors)
            report(count)


async def stock_faust(brokers, topic):
    import faust

    app = faust.App(uuid.uuid4().hex, broker=f"kafka://{brokers}", web_enabled=False, datadir=tempfile.mkdtemp(dir="."))

    @app.agent(app.topic(topic, value_serializer="raw"))
    async def agent(stream):
        count = 0
        async for values in stream.take(1000, within=1):
            count += len([decode(value) for value in values])
            report(count)

    await app.start()
    await app.wait_until_stopped()


if __name__ == "__main__":
    peer, *arguments = sys.argv[1:]
    asyncio.run(stock_faust(*arguments)) if peer == "faust" else bare_loop(*arguments)
