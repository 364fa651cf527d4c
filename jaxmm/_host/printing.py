"""Text for a stream that cannot take all of Unicode, as redirected output on Windows cannot.

Our own words are ASCII. The user's names may be anything.
"""

import sys


def printable(text: str) -> str:
    """`text`, with an escape for each character that standard output would raise on."""
    encoding = getattr(sys.stdout, "encoding", None)
    encoding = encoding if isinstance(encoding, str) else "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
