import faust
import pytest

from vecsketch.agents import attach
from vecsketch.config import ConfigError

STREAMS = {"streams": {"s": {"topics": ["a", "b"], "dim": 3}}}


def test_attach_adds_agents_on_real_topics_and_takes_the_apps_brokers():
    app = faust.App("host", broker="kafka://127.0.0.1:19092")
    plugin = attach(app, STREAMS)
    assert {name: list(agent.get_topic_names()) for name, agent in app.agents.items()} == {
        "vecsketch.ingest.s": ["a", "b"],
        "vecsketch.queries": ["vecsketch.queries"],
    }
    assert plugin.config.kafka.brokers == "127.0.0.1:19092"


def test_attach_refuses_to_share_a_name_with_the_host():
    with pytest.raises(ConfigError, match="must differ from the app's id"):
        attach(faust.App("vecsketch"), STREAMS)
    app = faust.App("host")
    attach(app, STREAMS)
    with pytest.raises(ConfigError, match="attach once"):
        attach(app, STREAMS)
