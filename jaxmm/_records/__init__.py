"""The records that every layer knows: a request, its options, a status, and their layout."""
