"""What is built from many dispatches or flows: the front, the loss comparison, wind risk."""
