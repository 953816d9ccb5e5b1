"""The physics: batches of AC Newton-Raphson load flows, and Kron's loss formula."""
