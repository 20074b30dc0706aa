import sys


def say(*words):
    """In one write. `print` makes one for each word, and another thread's line can get between them."""
    sys.stdout.write(" ".join(map(str, words)) + "\n")
