"""The long-step method, and the linear solve of a derivative, for one problem. Start reading at `solve.py`."""
