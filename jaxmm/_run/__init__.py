"""The one way from a checked call to its result: pad, find or make a program, run it, trim."""
