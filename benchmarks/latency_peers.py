"""The other processes of the latency benchmark, with the worker's own tuning of librdkafka.

python -m benchmarks.latency_peers echo BROKERS FROM TO
python -m benchmarks.latency_peers load BROKERS TOPIC RECORDS_A_SECOND
"""

import sys
import time

from confluent_kafka import Consumer, Producer, TopicPartition

from vecsketch.config import KafkaConfig

from . import datasets
from tests.support.data import binary


def echo(kafka, source, target):
    consumer, producer = Consumer(kafka.consumer_properties("echo")), Producer(kafka.producer_properties("echo"))
    consumer.assign([TopicPartition(source, 0, 0)])
    while True:
        if (message := consumer.poll(1)) is not None:
            producer.produce(target, message.value(), message.key())


def load(kafka, topic, speed):
    """Records like those of the backlog, each with a new id."""
    values = [binary("#" * 9, vector).split(b"#" * 9, 1) for vector in datasets.sift()[:100_000]]
    producer, sent = Producer(kafka.producer_properties("load") | {"linger.ms": 5}), 0
    print("sending", flush=True)
    started = time.monotonic()
    while True:
        for _ in range(200):
            while len(producer) > 50_000:
                producer.poll(0.001)
            producer.produce(topic, (b"%09d" % sent).join(values[sent % len(values)]))
            sent += 1
        producer.poll(0)
        time.sleep(max(0, started + sent / float(speed) - time.monotonic()))


if __name__ == "__main__":
    role, brokers, *arguments = sys.argv[1:]
    {"echo": echo, "load": load}[role](KafkaConfig(brokers), *arguments)
