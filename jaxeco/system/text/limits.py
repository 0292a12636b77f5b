"""How large a text may be. Each limit is far beyond a printed model, and is checked before anything is traced."""

MOST_CHARACTERS = 100_000
LONGEST_NAME = 64
MOST_STATES = 200
MOST_DELAYS = 200  # each reads every state
# Of brackets, signs and powers in one expression, and of all operations once shorthand is written out. Both are read
# by recursion, and must leave room on Python's stack of 1000 calls.
DEEPEST_BRACKETS, DEEPEST_SHORTHAND = 30, 100
LONGEST_CHAIN = 300  # operations that each need the one before, as in a long sum
# Shorthand that uses other shorthand twice doubles with each line, so this counts what is written out.
MOST_OPERATIONS = 50_000
