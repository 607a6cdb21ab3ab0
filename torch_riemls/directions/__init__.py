"""Where to search next. Directions see vectors only."""
