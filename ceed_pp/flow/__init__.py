"""The batched AC Newton-Raphson load flow."""
