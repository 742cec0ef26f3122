"""Markov chain samplers for one shard."""
