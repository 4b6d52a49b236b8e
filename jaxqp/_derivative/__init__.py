"""Implicit differentiation."""
