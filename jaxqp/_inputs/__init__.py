"""Reading and checking what the user passes."""
