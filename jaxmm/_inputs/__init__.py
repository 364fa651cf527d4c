"""What the user passes, converted and checked on the host. Every entry point goes through here."""
