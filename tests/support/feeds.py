"""Feeds whose records are their own offsets, as text."""

from vecsketch.agents.transport.feed import Feed, Fetched


def fetch(feed, count, size=1):
    first, feed.next_offset = feed.next_offset, feed.next_offset + count
    return Fetched(feed, first, feed.next_offset, [(b"%d" % n).ljust(size) for n in range(first, feed.next_offset)])


def new_feed(partition=0):
    return Feed(("t", partition), 0, None, 0)
