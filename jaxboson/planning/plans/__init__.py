"""Choices that are frozen, so that a solve becomes a pure function."""
