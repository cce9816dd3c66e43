"""Snapshot and matrix readers, and saved models."""
