"""What both primitives do with a call: name it, run its rounds, store it and replay it."""
