"""A compiler from the jaxpr of one problem to a CPU kernel for a batch of them. It knows nothing of QPs.

`build.py` lists the passes, and docs/architecture.md describes them.
"""
