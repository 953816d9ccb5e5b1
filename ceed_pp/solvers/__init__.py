"""What solves a dispatch problem: swarms, local solves, and relaxations for lower bounds."""
