"""Deterministic approximations to one posterior."""
