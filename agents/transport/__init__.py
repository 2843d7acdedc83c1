"""Kafka for the agents, on confluent-kafka: threads that poll, and topics that carry whole batches."""
