#!/usr/bin/env bash
# Send a vector and ask about it with the console tools in Apache Kafka's bin/ folder, which must be on the PATH.
# A worker must be running on a stream of three dimensions.
set -eu
BROKERS=${BROKERS:-127.0.0.1:9092} TOPIC=${TOPIC:-images} PREFIX=${PREFIX:-vecsketch} QUERY=q$$

echo '{"id": "a17", "vector": [0.1, 0.2, 0.3]}' |
  kafka-console-producer.sh --bootstrap-server "$BROKERS" --topic "$TOPIC"

echo '{"id": "'"$QUERY"'", "op": "neighbors", "vector": [0.1, 0.2, 0.25], "k": 1}' |
  kafka-console-producer.sh --bootstrap-server "$BROKERS" --topic "$PREFIX.queries"

kafka-console-consumer.sh --bootstrap-server "$BROKERS" --topic "$PREFIX.replies" --from-beginning --timeout-ms 5000 |
  grep -a "\"id\":\"$QUERY\""
