"""The problem sets. In each, `HELD_BACK` names those on which no default was chosen.

They judge the defaults, so do not tune on them: write new problems for that.
"""
