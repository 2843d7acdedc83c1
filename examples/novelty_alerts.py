"""Print an alert for each unusual embedding.

Give the stream scores, start a worker, and run `python novelty_alerts.py vecsketch.toml`:

    [streams.images.scores]
    threshold = 0.99
    nearest = true
"""

import json
import sys

from confluent_kafka import Consumer

from vecsketch.agents import load_config

config = load_config(sys.argv[1])
group = {"group.id": f"{config.kafka.prefix}.novelty-alerts", "auto.offset.reset": "earliest"}
consumer = Consumer(config.kafka.client_properties("alerts") | group)
consumer.subscribe([config.scores_topic(stream) for stream in config.streams.values() if stream.scores])

# Scores come at least once, and a position names each for good.
alerted = set()
while True:
    message = consumer.poll(1.0)
    if message is None or message.error():
        continue
    score = json.loads(message.value())
    position = score["topic"], score["partition"], score["offset"], score.get("index", 0)
    if not score["warmup"] and position not in alerted:
        alerted.add(position)
        print(f"{score['id']!r} is unusual: novelty {score['novelty']:.3f}, nearest {score.get('nearest')}", flush=True)
