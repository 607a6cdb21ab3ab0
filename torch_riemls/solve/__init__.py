"""Minimizes one fixed loss.

`descent.py` has the inner loop: propose, search, move, learn. It returns a `Reason`. The outer loop
in `restarts.py` then ends the run, or applies a remedy and enters the inner loop again.
"""
