"""Matrices, and the back ends that solve the Newton system."""
