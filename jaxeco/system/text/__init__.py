"""Equations as text. Nothing in a text is ever executed: it can only choose among the operations in `functions`.

A text becomes `tokens`, `statements` of `expressions`, `definitions` by name, and by `expansion` the `terms` that a
model's functions work out. `arguments` puts those together for `Model`.
"""
