"""Meshes with named boundaries: built in, read from a file, or a user's own."""

from fvi.fem.meshes.domain import Domain

__all__ = ["Domain"]
