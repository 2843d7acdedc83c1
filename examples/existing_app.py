"""vecsketch inside a Faust app that already has an agent and a table, here on the vector topic itself.

Next to a vecsketch.toml, run `python existing_app.py worker --without-web`.
"""

import faust

from vecsketch.agents import attach, load_config

config = load_config("vecsketch.toml")
(topic,) = config.vector_topics

app = faust.App(f"{topic}-labels", broker=f"kafka://{config.kafka.brokers}", topic_partitions=2)
seen = app.Table("seen", default=int)
counts = app.topic(f"{topic}-counts")


@app.agent(app.topic(topic))
async def count_labels(records):
    async for record in records:
        seen[record["label"]] += 1
        await counts.send(value={"id": record["id"], "seen": seen[record["label"]]})


attach(app, config)

if __name__ == "__main__":
    app.main()
