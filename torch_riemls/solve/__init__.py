"""Minimizes one fixed loss.

`inner_loop.py` proposes, searches, moves and learns, until it has a `Reason` to stop.
`outer_loop.py` then ends the run, or applies a remedy and enters the inner loop again.
"""
