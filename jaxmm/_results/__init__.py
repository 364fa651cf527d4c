"""`Fit`, and what serves any result: predictions, intervals, summaries and old releases."""
