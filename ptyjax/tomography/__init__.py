"""Ptychographic tomography. It is written on ptyjax's public names alone, as a user's own package could be."""

from .pipeline import tomography

__all__ = ["tomography"]
