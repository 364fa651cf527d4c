"""The descent of all lanes at once, to the accuracy that tuning needs."""
