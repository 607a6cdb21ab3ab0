"""The only caller of the closure."""
