"""Splitting rows into shards, and running the shards."""
