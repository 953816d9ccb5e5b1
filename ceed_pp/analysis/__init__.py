"""What builds on a dispatch: audits, fronts, loss comparisons, risk and studies."""
