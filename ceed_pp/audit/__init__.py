"""The verdict on dispatches that the user brings."""
